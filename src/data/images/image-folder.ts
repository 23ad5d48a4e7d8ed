// Finds the images of a folder that are to be read, and their labels: from class subfolders, or from a label file.

import { basename, join, relative, sep } from "node:path";
import { someOf } from "../../util/words.js";
import type { Part } from "../core/array.js";
import { subfoldersOf } from "../reading/listing.js";
import type { SourceContext } from "../reading/source.js";
import { type Numbering, numberClasses } from "./class-numbers.js";
import { IMAGE_FILE } from "./label-file.js";
import { findLabelFile, labelledByFile } from "./listed-images.js";
import type { ImageFile } from "./pixels.js";
import { readImages } from "./read-images.js";
import { splitFor, splitOf } from "./splits.js";

/** The formats that a study stored by version 0.2 has read. */
const FIRST_FORMATS = /\.(jpe?g|png|webp)$/i;

/** The folder that holds the images themselves or their class subfolders. */
interface Location {
  folder: string;
  images: string[];
  /** The folders on the way down from the one that the user gave, both ends included. */
  trail: string[];
  /** The folders of the other splits, which may have classes that this one lacks. */
  otherSplits: string[];
}

const stepsTo = (folder: string, path: string): string[] => relative(folder, path).split(sep);

/** Reads the images among `paths`, which are all the files below `root`. */
export async function* readImageFolder(root: string, paths: string[], context: SourceContext): AsyncGenerator<Part> {
  const images = paths.filter((path) => (context.isLiteral ? FIRST_FORMATS : IMAGE_FILE).test(path));
  if (images.length === 0) return;
  // A study that is given class names must use them, whatever it was stored with.
  context.inferred = !context.classes?.isGiven;
  const location = locate({ folder: root, images, trail: [root], otherSplits: [] }, context);
  const folders = classFolders(location, context);
  const file =
    context.isLiteral || (folders && !folders.doubt)
      ? undefined
      : findLabelFile(location.images, location.trail, context);
  const skipped = paths
    .filter((path) => !IMAGE_FILE.test(path) && path !== file?.path)
    .map((path) => relative(root, path));
  if (skipped.length) context.notes.add(`Skipped what isn't an image in ${root}: ${someOf(skipped)}.`);
  const files = file ? labelledByFile(file, location.images, context) : labelledByFolders(location, folders, context);
  yield* readImages(root, files, context);
}

/** Descends through folders that only wrap another, and into the split that suits the purpose. */
function locate(location: Location, context: SourceContext): Location {
  const { folder, images, trail } = location;
  const subfolders = subfoldersOf(folder);
  const steps = images.map((path) => stepsTo(folder, path));
  const filled = [...new Set(steps.flatMap(([first, ...rest]) => (rest.length ? [first] : [])))];
  const { purpose, isLiteral } = context;
  const chosen = isLiteral ? undefined : splitFor(purpose, filled, String);
  // Among other classes, "train" and "test tube" are classes too, unless they have class folders of their own.
  const areSplits = filled.every(splitOf) || steps.some((each) => each[0] === chosen && each.length > 2);
  if (chosen && areSplits) {
    context.choseSplit = true;
    context.notes.add(
      `${folder} is split into ${someOf(filled.map((name) => `${name}/`))}. ${chosen}/ is read for ${purpose}.`,
    );
    const inner = join(folder, chosen);
    const otherSplits = filled.filter((name) => name !== chosen && splitOf(name)).map((name) => join(folder, name));
    const own = images.filter((_, at) => steps[at][0] === chosen);
    return locate({ folder: inner, images: own, trail: [...trail, inner], otherSplits }, context);
  }
  const [only] = filled;
  const isClass = context.classes?.isGiven && only !== undefined && context.classes.numberOf(only) !== undefined;
  const wraps =
    subfolders.length === 1 || (filled.length === 1 && (splitOf(only) !== undefined || /^images$/i.test(only)));
  if (!wraps || isClass || steps.some(({ length }) => length === 1)) return location;
  const inner = join(folder, only);
  return locate({ ...location, folder: inner, trail: [...trail, inner] }, context);
}

/** Numbers the class subfolders, provided that every image is in one. */
function classFolders({ folder, images, otherSplits }: Location, context: SourceContext): Numbering | undefined {
  const steps = images.map((path) => stepsTo(folder, path));
  if (steps.some(({ length }) => length === 1)) return undefined;
  const used = [...new Set(steps.map(([name]) => name))];
  const namesIn = (each: string): string[] => subfoldersOf(each).map((path) => basename(path));
  const alike = otherSplits.map(namesIn).filter((names) => names.some((name) => used.includes(name)));
  return numberClasses(folder, used, [...new Set([...namesIn(folder), ...alike.flat()])], context);
}

function labelledByFolders(
  { folder, images }: Location,
  numbering: Numbering | undefined,
  context: SourceContext,
): ImageFile[] {
  const steps = images.map((path) => stepsTo(folder, path));
  if (!numbering) {
    const loose = steps.filter(({ length }) => length === 1).flat();
    if (loose.length < images.length) {
      context.notes.add(
        `The images have no labels, since some lie outside the subfolders of ${folder}: ${someOf(loose)}.`,
      );
    }
    return images.map((path) => ({ path }));
  }
  const { numbers, rule, doubt } = numbering;
  const examples = someOf([...numbers].map(([name, label]) => `${name}/ is ${label}`));
  context.notes.add(`Labels come from the subfolders, numbered ${rule}: ${examples}.`);
  context.labelDoubt = doubt;

  // Interleave the classes, so that a limit on the number of samples still leaves some of each.
  const seen = new Map<string, number>();
  const files = images.map((path, at) => {
    const [name] = steps[at];
    const turn = seen.get(name) ?? 0;
    seen.set(name, turn + 1);
    return { path, label: numbers.get(name), turn };
  });
  return files.sort((a, b) => a.turn - b.turn);
}
