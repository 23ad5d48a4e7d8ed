import { randomBytes } from "node:crypto";
import {
  closeSync,
  fsyncSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  readFileSync,
  readSync,
  renameSync,
  rmdirSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { codeOf, InputError } from "./errors.js";

/** Writes a temporary file and renames it, so that a crash or a full disk never leaves half a file at `path`. */
export function writeAtomically(
  path: string,
  content: Uint8Array | string | Generator<Uint8Array>,
  options = { sync: true },
): void {
  const partial = `${path}.${randomBytes(4).toString("hex")}.partial`;
  try {
    const file = openSync(partial, "w");
    try {
      for (const part of typeof content === "string" || content instanceof Uint8Array ? [content] : content)
        writeFileSync(file, part);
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

export interface FileRange {
  path: string;
  offset: number;
  length: number;
}

export function readRange({ path, offset, length }: FileRange): Uint8Array {
  const bytes = Buffer.allocUnsafeSlow(length);
  const file = openSync(path, "r");
  try {
    for (let done = 0; done < length; ) {
      const read = readSync(file, bytes, done, length - done, offset + done);
      if (read === 0) throw new Error(`${path} is cut short. Delete it.`);
      done += read;
    }
    return bytes;
  } finally {
    closeSync(file);
  }
}

const PACKAGE = dirname(createRequire(import.meta.url).resolve("quantsearch/package.json"));

/** A path inside the installed package, whether this code runs from src/ or from dist/. */
export function packagePath(relative: string): string {
  return join(PACKAGE, relative);
}

export const VERSION: string = JSON.parse(readFileSync(packagePath("package.json"), "utf8")).version;

/** Makes a folder, and returns the outermost one that did not exist yet. */
export function makeFolder(folder: string): string | undefined {
  try {
    return mkdirSync(folder, { recursive: true });
  } catch (error) {
    if (codeOf(error) !== "EEXIST" && codeOf(error) !== "ENOENT") throw error;
    throw new InputError(`${folder} can't be made a folder: a file is in the way. Choose another path.`);
  }
}

/** Makes a new folder in the system's folder for temporary files. */
export function makeTempFolder(): string {
  try {
    return mkdtempSync(join(tmpdir(), "quantsearch-"));
  } catch (error) {
    const variable = process.platform === "win32" ? "TEMP" : "TMPDIR";
    const advice = `Set ${variable} to a folder that exists and that you can write to.`;
    throw new InputError(`Can't write temporary files to ${tmpdir()} (${codeOf(error)}). ${advice}`, { cause: error });
  }
}

/** Undoes `makeFolder`, but leaves whatever another run has put in those folders since. */
export function unmakeFolder(folder: string, outermost: string): void {
  try {
    for (let path = folder; path.length >= outermost.length; path = dirname(path)) rmdirSync(path);
  } catch {
    // Stop at the first folder that is not empty.
  }
}
