import { randomBytes } from "node:crypto";
import { closeSync, fsyncSync, openSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";

/** Writes beside `path` and renames, so that a reader, a crash or a full disk never leaves half a file. */
export function writeAtomically(path: string, content: Uint8Array | string, options = { sync: true }): void {
  const partial = `${path}.${randomBytes(4).toString("hex")}.partial`;
  try {
    const file = openSync(partial, "w");
    try {
      writeFileSync(file, content);
      if (options.sync) fsyncSync(file);
    } finally {
      closeSync(file);
    }
    renameSync(partial, path);
  } catch (error) {
    rmSync(partial, { force: true });
    throw error;
  }
}

const PACKAGE = dirname(createRequire(import.meta.url).resolve("quantsearch/package.json"));

/** A path inside the installed package, whether this code runs from src/ or from dist/. */
export function packagePath(relative: string): string {
  return join(PACKAGE, relative);
}
