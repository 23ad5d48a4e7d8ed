import { readdirSync, realpathSync, statSync } from "node:fs";
import { basename, join, relative, sep } from "node:path";
import { unreadable } from "../../util/text-file.js";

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

export interface ImageFile {
  path: string;
  label?: number;
}

/** Labels images by their class subfolders, if they are all in such. */
export function classifyImages(folder: string, paths: string[], notes: Set<string>): ImageFile[] {
  const subfolders = entriesOf(folder).flatMap(({ path, isFolder }) => (isFolder ? [path] : []));
  const steps = paths.map((path) => relative(folder, path).split(sep));
  const loose = steps.filter(({ length }) => length === 1).flat();
  if (loose.length) {
    if (loose.length < paths.length) {
      notes.add(`The images have no labels, since some lie outside the subfolders of ${folder}: ${someOf(loose)}.`);
    }
    return paths.map((path) => ({ path }));
  }
  if (subfolders.length === 1) return classifyImages(subfolders[0], paths, notes);

  // Sorted as torchvision's ImageFolder and Keras sort them, unless the names are the class numbers themselves.
  const names = subfolders.map((path) => basename(path));
  const areNumbers = names.every((name) => /^\d+$/.test(name));
  const labels = new Map((areNumbers ? names : names.sort()).map((name, at) => [name, areNumbers ? Number(name) : at]));
  notes.add(`Labels come from the subfolders: ${someOf([...labels].map(([name, label]) => `${name}/ is ${label}`))}.`);

  // The classes take turns, so that the first so many samples hold them all.
  const seen = new Map<string, number>();
  const files = paths.map((path, at) => {
    const [name] = steps[at];
    const turn = seen.get(name) ?? 0;
    seen.set(name, turn + 1);
    return { path, label: labels.get(name), turn };
  });
  return files.sort((a, b) => a.turn - b.turn);
}
