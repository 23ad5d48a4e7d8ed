import { readdirSync, realpathSync, statSync } from "node:fs";
import { basename, join, relative, sep } from "node:path";
import { InputError } from "../../util/errors.js";
import { unreadable } from "../../util/text-file.js";
import { someOf } from "../../util/words.js";
import type { Part } from "../core/array.js";
import { readArrayFolder } from "./array-files.js";
import { type ImageFile, readImages } from "./images.js";
import type { SourceContext } from "./source.js";
import { isInputTensor, readTestDataSets } from "./tensor-proto.js";

const IMAGE = /\.(jpe?g|png|webp)$/i;
const NUMPY = /\.np[yz]$/i;

/** Reads a folder of images, or of .npy and .npz files. If it has both, the more numerous kind is the data. */
export async function* readFolder(folder: string, context: SourceContext): AsyncGenerator<Part> {
  const files = filesIn(folder);
  const [images, batches] = [IMAGE, NUMPY].map((kind) => files.filter((path) => kind.test(path)));
  const tensors = files.filter(isInputTensor);
  if (tensors.length > 0 && !batches.length && !images.length) return yield* readTestDataSets(tensors, context);
  const isImages = images.length > batches.length;
  const skipped = files.filter((path) => !(isImages ? IMAGE : NUMPY).test(path)).map((path) => relative(folder, path));
  if (skipped.length === files.length) {
    const found = skipped.length ? `only ${someOf(skipped)}` : "it is empty";
    throw new InputError(`${folder} holds no JPEG, PNG, WebP, .npy or .npz files: ${found}. Give a folder that does.`);
  }
  if (skipped.length) {
    const kind = isImages ? "JPEG, PNG or WebP" : ".npy or .npz";
    context.notes.add(`Skipped what isn't ${kind} in ${folder}: ${someOf(skipped)}.`);
  }
  if (isImages) yield* readImages(folder, classifyImages(folder, images, context.notes), context);
  else yield* await readArrayFolder(folder, batches, context);
}

/** Files that operating systems and notebooks leave behind, and that are never data. */
const HIDDEN = /^\.|^(__MACOSX|__pycache__|Thumbs\.db|desktop\.ini)$/;

/** Lists a folder's visible files and subfolders in natural order, following links. */
function entriesOf(folder: string): { path: string; isFolder: boolean }[] {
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

/** Lists every file below `folder`. `above` holds its ancestors, so that a link to one of them is not followed. */
function filesIn(folder: string, above: string[] = []): string[] {
  const real = realpathSync(folder);
  if (above.includes(real)) return [];
  return entriesOf(folder).flatMap(({ path, isFolder }) => (isFolder ? filesIn(path, [...above, real]) : path));
}

/** Returns a sort key that puts batch_2 before batch_10, in every locale. */
function naturalKey(name: string): string {
  return `${name.replace(/\d+/g, (digits) => digits.padStart(24, "0"))}\0${name}`;
}

/** Labels each image by its class subfolder, provided that every image is in a subfolder. */
function classifyImages(folder: string, paths: string[], notes: Set<string>): ImageFile[] {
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

  // Number the classes in sorted order, as torchvision's ImageFolder and Keras do, unless their names are numbers.
  const names = subfolders.map((path) => basename(path));
  const areNumbers = names.every((name) => /^\d+$/.test(name));
  const labels = new Map((areNumbers ? names : names.sort()).map((name, at) => [name, areNumbers ? Number(name) : at]));
  notes.add(`Labels come from the subfolders: ${someOf([...labels].map(([name, label]) => `${name}/ is ${label}`))}.`);

  // Interleave the classes, so that a limit on the number of samples still leaves some of each.
  const seen = new Map<string, number>();
  const files = paths.map((path, at) => {
    const [name] = steps[at];
    const turn = seen.get(name) ?? 0;
    seen.set(name, turn + 1);
    return { path, label: labels.get(name), turn };
  });
  return files.sort((a, b) => a.turn - b.turn);
}
