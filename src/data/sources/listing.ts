import { readdirSync, realpathSync, statSync } from "node:fs";
import { join } from "node:path";
import { unreadable } from "../../common/text.js";

/** What operating systems and notebooks leave behind. */
const HIDDEN = /^\.|^(__MACOSX|__pycache__|Thumbs\.db|desktop\.ini)$/;

/** A folder's visible files and subfolders, in natural order. Links are followed. */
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

/** Every file below `folder`. `above` holds the folders that we are inside, so that a link back ends the walk. */
export function filesIn(folder: string, above: string[] = []): string[] {
  const real = realpathSync(folder);
  if (above.includes(real)) return [];
  return entriesOf(folder).flatMap(({ path, isFolder }) => (isFolder ? filesIn(path, [...above, real]) : path));
}

/** Puts batch_2 before batch_10, in every locale. */
function naturalKey(name: string): string {
  return `${name.replace(/\d+/g, (digits) => digits.padStart(24, "0"))}\0${name}`;
}

export function someOf(names: readonly string[], most = 4): string {
  return names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");
}
