// Keeps a command from destroying a user's files: it refuses to write over its inputs, and moves other files aside.

import { lstatSync, mkdtempSync, readFileSync, realpathSync, renameSync, statSync } from "node:fs";
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from "node:path";
import { InputError } from "./errors.js";

/** The files that a command reads, under their names in a message, such as "the float model". Other values are skipped. */
export type Inputs = Record<string, unknown>;

/** Resolves the links in as much of a path as exists. */
export function realPath(path: string): string {
  try {
    return realpathSync.native(path);
  } catch {
    const full = resolve(path);
    return dirname(full) === full ? full : join(realPath(dirname(full)), basename(full));
  }
}

/** Whether `path` is `outer` or lies inside it, by whichever links either is reached. */
export function isWithin(outer: string, path: string): boolean {
  const route = relative(realPath(outer), realPath(path));
  return route.split(sep)[0] !== ".." && !isAbsolute(route);
}

/** Throws if writing or moving one of `outputs` would change an input. */
export function refuseToReplace(outputs: readonly string[], inputs: Inputs, advice: string): void {
  for (const [what, given] of Object.entries(inputs)) {
    for (const input of [given].flat().filter((each) => typeof each === "string")) {
      const hit = outputs.find((output) => isTaken(output) && isWithin(output, input));
      if (!hit) continue;
      const holds = statSync(hit, { throwIfNoEntry: false })?.isDirectory();
      throw new InputError(`${hit} ${holds ? `holds ${what}` : `is ${what} itself`}. ${advice}`);
    }
  }
}

/** Whether anything has this path, even a link that leads nowhere. */
export function isTaken(path: string): boolean {
  try {
    return lstatSync(path, { throwIfNoEntry: false }) !== undefined;
  } catch {
    // Writing to the path will report why it can't be reached.
    return false;
  }
}

/** Recognizes a file that quantsearch wrote, by its content. */
export type Signature = (content: Buffer) => boolean;

/** Whether something that quantsearch did not write is at `path`. It never writes a link. */
export function isForeign(path: string, isOwn: Signature): boolean {
  if (!isTaken(path)) return false;
  try {
    return !(lstatSync(path).isFile() && isOwn(readFileSync(path)));
  } catch {
    // A file that can't be read or parsed is not known to be replaceable.
    return true;
  }
}

export function isJsonWith(...keys: string[]): Signature {
  return (content) => {
    const value: unknown = JSON.parse(content.toString());
    return keys.every((key) => Object.hasOwn(Object(value), key));
  };
}

export const isOwnPage: Signature = (content) =>
  content.includes(" · quantsearch</title>") && content.toString().trimEnd().endsWith("</html>");

/** Moves files of `folder` into a new folder inside it, and returns that folder. */
export function moveAside(folder: string, names: readonly string[]): string {
  const stamp = new Date().toISOString().slice(0, 19).replaceAll(":", "-");
  const aside = mkdtempSync(join(folder, `previous-${stamp}-`));
  for (const name of names) if (isTaken(join(folder, name))) renameSync(join(folder, name), join(aside, name));
  return aside;
}

/** Moves aside whatever has one of these names in `folder` without its signature, and says so. */
export function makeRoom(folder: string, signatures: Record<string, Signature>, say: (message: string) => void): void {
  const names = Object.keys(signatures).filter((name) => isForeign(join(folder, name), signatures[name]));
  if (names.length === 0) return;
  const list = new Intl.ListFormat("en").format(names);
  say(`Moved ${list} aside to ${moveAside(folder, names)}, so that nothing is overwritten.`);
}
