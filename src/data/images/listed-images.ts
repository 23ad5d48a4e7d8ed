// Finds the label file of a folder of images, or the images of a label file, and numbers the labels.

import { accessSync, constants, existsSync } from "node:fs";
import { basename, dirname, extname, resolve } from "node:path";
import { InputError } from "../../util/errors.js";
import { streamText } from "../../util/text-file.js";
import { counted, someOf } from "../../util/words.js";
import type { Part } from "../core/array.js";
import { entriesOf, filesIn, subfoldersOf } from "../reading/listing.js";
import type { SourceContext } from "../reading/source.js";
import { numberClasses } from "./class-numbers.js";
import { IMAGE_FILE, type LabelFile, readLabelFile, readRows } from "./label-file.js";
import type { ImageFile } from "./pixels.js";
import { readImages } from "./read-images.js";
import { splitFor, splitOf } from "./splits.js";

const TABLE_FILE = /\.(txt|csv|tsv)$/i;
/** An image that a label file leaves out is run, but does not count towards accuracy. */
const NO_LABEL = -1;
/** A table with more columns than this holds the samples themselves, even if it also names their files. */
const MOST_COLUMNS = 16;

/** `isSplit` is set if the file lists one split, and the other images belong to another. */
type FoundFile = LabelFile & { isSplit?: boolean };

const stemOf = (path: string): string => basename(path, extname(path));

/** Reads the images that the text file at `path` lists. Returns undefined if it is not such a list. */
export async function imagesListedIn(path: string, context: SourceContext): Promise<AsyncGenerator<Part> | undefined> {
  const [{ shape, type }, ...more] = context.inputs;
  const takesImages = more.length === 0 && type !== "string" && (shape?.length ?? 4) >= 3;
  if (!takesImages || !TABLE_FILE.test(path) || !(await namesImages(path))) return undefined;
  const folder = dirname(path);
  const cells = readRows(path).flat();
  const listed = [...new Set(cells.filter((cell) => IMAGE_FILE.test(cell)).map((cell) => resolve(folder, cell)))];
  // If the paths don't start from the file's folder, those of val.txt are looked for in val/, or else anywhere below.
  const namesake = subfoldersOf(folder).find((each) => stemOf(path).split(/[\W_]/).includes(basename(each)));
  const arePaths = listed.every((each) => existsSync(each));
  const images = arePaths ? listed : filesIn(namesake ?? folder).filter((each) => IMAGE_FILE.test(each));
  const file = readLabelFile(path, images);
  if (file) {
    if (file.labels.size < listed.length) {
      context.warnings.add(
        `${path} lists ${counted(listed.length, "image")}, but only ${file.labels.size} were found with a label.`,
      );
    }
    return readImages(folder, labelledByFile(file, [...file.labels.keys()], context), context);
  }
  if (arePaths && listed.length)
    return readImages(
      folder,
      listed.map((each) => ({ path: each })),
      context,
    );
  throw new InputError(`${path} lists images, but they aren't in ${folder}. Move the file beside their folder.`);
}

async function namesImages(path: string): Promise<boolean> {
  for await (const start of streamText(path)) {
    const rows = start.split("\n", 3).map((line) => line.split(/[\s,;|"]+/));
    return rows.some((cells) => cells.length <= MOST_COLUMNS && cells.some((cell) => IMAGE_FILE.test(cell)));
  }
  return false;
}

function isReadable(folder: string): boolean {
  try {
    accessSync(folder, constants.R_OK);
    return true;
  } catch {
    return false;
  }
}

/** Looks for the file that labels the images: in `trail`, the folders that lead to them, and beside the outermost. */
export function findLabelFile(images: string[], trail: string[], context: SourceContext): FoundFile | undefined {
  const names = trail.map((folder) => basename(resolve(folder)));
  const split = names.map(splitOf).findLast(Boolean);
  const stems = new Set(images.map(stemOf));
  const tablesIn = (folder: string): string[] =>
    entriesOf(folder)
      .map(({ path }) => path)
      .filter((path) => TABLE_FILE.test(path) && !stems.has(stemOf(path)) && !/submission|predict/i.test(stemOf(path)))
      .filter((path) => !split || (splitOf(stemOf(path)) ?? split) === split);
  const read = (path: string, isInside: boolean): LabelFile[] => {
    try {
      const file = readLabelFile(path, images);
      return file && holdsClasses(file, context) ? [file] : [];
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      if (isInside) context.warnings.add(`No labels were read: ${error.message}`);
      return [];
    }
  };
  const isNamesake = (path: string): boolean =>
    stemOf(path).startsWith(names[0]) || (split !== undefined && splitOf(stemOf(path)) === split);
  // A file outside the folder may describe another folder, whose images have the same names.
  const beside = (): LabelFile[] => {
    const parent = dirname(resolve(trail[0]));
    if (!isReadable(parent)) return [];
    const isOnlyFolder = /^(images?|imgs?)$/i.test(names[0]) || subfoldersOf(parent).length === 1;
    return tablesIn(parent)
      .filter(
        (path) => isNamesake(path) || splitOf(stemOf(path)) || /label|annotation|metadata|truth/i.test(stemOf(path)),
      )
      .flatMap((path) => read(path, isNamesake(path)))
      .filter(({ path, hasPaths }) => isNamesake(path) || hasPaths || isOnlyFolder);
  };
  const inside = trail.flatMap(tablesIn).flatMap((path) => read(path, true));
  const files = inside.length ? inside : beside();
  const ofSplit = splitFor(context.purpose, files, ({ path }) => stemOf(path));
  if (!ofSplit) return files.toSorted((a, b) => b.labels.size - a.labels.size)[0];
  context.choseSplit = true;
  return { ...ofSplit, isSplit: true };
}

/** Whether the labels are classes, and not captions or measurements. */
function holdsClasses({ labels }: LabelFile, { classes, classCount }: SourceContext): boolean {
  const words = [...new Set(labels.values())];
  if (words.every((word) => Number.isFinite(Number(word)))) return words.map(Number).every(Number.isInteger);
  if (words.some((word) => classes?.numberOf(word) !== undefined)) return true;
  const areShort = words.every((word) => word.split(" ").length < 4);
  return words.length <= labels.size / 2 || (areShort && words.length <= (classCount ?? labels.size));
}

export function labelledByFile(
  { path, labels, isSplit }: FoundFile,
  images: string[],
  context: SourceContext,
): ImageFile[] {
  const words = [...new Set(labels.values())];
  const { numbers, rule, doubt } = numberClasses(path, words, words, context);
  const renamed = [...numbers].flatMap(([word, number]) => (Number(word) === number ? [] : `${word} is ${number}`));
  context.notes.add(`Labels come from ${path}${renamed.length ? `, numbered ${rule}: ${someOf(renamed)}` : ""}.`);
  context.labelDoubt = doubt;
  const unlisted = images.filter((image) => !labels.has(image)).map((image) => basename(image));
  if (unlisted.length && isSplit) {
    context.notes.add(`Only the ${counted(labels.size, "image")} of ${path} are read for ${context.purpose}.`);
  } else if (unlisted.length) {
    context.warnings.add(`${path} has no label for ${someOf(unlisted)}, which accuracy leaves out.`);
  }
  return images
    .filter((image) => !isSplit || labels.has(image))
    .map((image) => ({ path: image, label: numbers.get(labels.get(image) ?? "") ?? NO_LABEL }));
}
