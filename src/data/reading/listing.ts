// Lists the files of a data folder, in the same order on every system.

import { readdirSync, realpathSync, statSync } from "node:fs";
import { join } from "node:path";
import { unreadable } from "../../util/text-file.js";

/** Files that operating systems and notebooks leave behind, and that are never data. */
const HIDDEN = /^\.|^(__MACOSX|__pycache__|Thumbs\.db|desktop\.ini)$/;

/** Lists a folder's visible files and subfolders in natural order, following links. */
export function entriesOf(folder: string): { path: string; isFolder: boolean }[] {
  try {
    return readdirSync(folder, { withFileTypes: true })
      .filter(({ name }) => !HIDDEN.test(name))
      .map((entry) => {
        const path = join(folder, entry.name);
        const target = entry.isSymbolicLink() ? statSync(path, { throwIfNoEntry: false }) : entry;
        return { path, target, key: naturalKey(entry.name) };
      })
      .filter(({ target }) => !target || target.isFile() || target.isDirectory())
      .sort((a, b) => (a.key < b.key ? -1 : 1))
      .map(({ path, target }) => ({ path, isFolder: target?.isDirectory() ?? false }));
  } catch (error) {
    throw unreadable(folder, error);
  }
}

export function subfoldersOf(folder: string): string[] {
  return entriesOf(folder).flatMap(({ path, isFolder }) => (isFolder ? [path] : []));
}

/** Lists every file below `folder`. `above` holds its ancestors, so that a link to one of them is not followed. */
export function filesIn(folder: string, above: string[] = []): string[] {
  const real = realpathSync(folder);
  if (above.includes(real)) return [];
  return entriesOf(folder).flatMap(({ path, isFolder }) => (isFolder ? filesIn(path, [...above, real]) : path));
}

/** Returns a sort key that puts batch_2 before batch_10, in every locale. */
function naturalKey(name: string): string {
  return `${name.replace(/\d+/g, (digits) => digits.padStart(24, "0"))}\0${name}`;
}
