import { basename, relative, sep } from "node:path";
import { entriesOf, someOf } from "./listing.js";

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
