// Reads a text file or CSV that gives each image its label, such as ImageNet's val.txt or a labels.csv.

import { basename, dirname, extname, resolve } from "node:path";
import { parse } from "csv-parse/sync";
import { InputError } from "../../util/errors.js";
import { readText } from "../../util/text-file.js";
import { splitOf } from "./splits.js";

export const IMAGE_FILE = /\.(jpe?g|jpe|jfif|png|webp|bmp|tiff?|gif)$/i;

const MAX_BYTES = 2 ** 28;
const LABEL_HEADER = /^(labels?|target|class|category|y)([\s_-]?(id|idx|index|name))?$/i;
const LABEL_LIST = /label|ground.?truth/i;

export interface LabelFile {
  path: string;
  /** The label of each image that the file lists, as it is written there, by the image's path. */
  labels: Map<string, string>;
  /** Whether the file gives the images' paths, and not only their names. */
  hasPaths: boolean;
}

/** Splits a file into cells. With spaces between them, an image's name may hold spaces too, and so may its label. */
export function readRows(path: string): string[][] {
  const text = readText(path, MAX_BYTES).trim();
  const lines = text.split("\n").filter((line) => line.trim());
  const spaced = lines.map((line) => /^\s*([^,;\t"]+?\.[a-z]{3,4}) +([^,;\s].*?)\s*$/i.exec(line)?.slice(1));
  const delimiter = ["\t", ";", ",", "|"].find((each) => lines.slice(0, 20).every((line) => line.includes(each)));
  if (!delimiter || spaced.every(Boolean)) return lines.map((line, at) => spaced[at] ?? line.trim().split(/\s+/));
  try {
    return parse(text, { delimiter, trim: true, relax_quotes: true, relax_column_count: true, skip_empty_lines: true });
  } catch (error) {
    throw new InputError(`${path} isn't a readable CSV file. Check its quotes.`, { cause: error });
  }
}

const slashed = (path: string): string => path.replaceAll("\\", "/");

/** Returns a function that finds the one image that a cell names: by its path's end, with or without its extension. */
function imageFinder(images: string[]): (cell: string) => string | undefined {
  const byName = new Map<string, string[]>();
  for (const path of images) {
    for (const name of [basename(path), basename(path, extname(path))]) {
      if (!byName.get(name)?.push(path)) byName.set(name, [path]);
    }
  }
  return (cell) => {
    const steps = slashed(cell)
      .split("/")
      .filter((step) => !/^\.*$/.test(step));
    const named = byName.get(steps.at(-1) ?? "") ?? [];
    const folders = `/${steps.slice(0, -1).join("/")}`;
    const inFolder = named.filter((path) => slashed(dirname(resolve(path))).endsWith(folders));
    if (inFolder.length === 1) return inFolder[0];
    // A path from another machine still names its image, but train/1.png is not val/1.png.
    const split = splitOf(steps.at(-2) ?? "");
    return named.length === 1 && (!split || split === splitOf(basename(dirname(named[0])))) ? named[0] : undefined;
  };
}

/** Matches the rows of the file with `images`. Returns undefined if it does not label any of them. */
export function readLabelFile(path: string, images: string[]): LabelFile | undefined {
  const rows = readRows(path);
  if (rows.every(({ length }) => length === 1)) return labelsInOrder(path, rows.flat(), images);
  const find = imageFinder(images);
  const columns = [...rows[0].keys()];
  // A column of row numbers may name images too, such as 7.png, so a whole name counts for more.
  const matches = columns.map((column) => {
    const found = new Set(rows.map((row) => find(row[column] ?? ""))).add(undefined).size - 1;
    return found * (IMAGE_FILE.test(rows.at(-1)?.[column] ?? "") ? 2 : 1);
  });
  const imageColumn = matches.indexOf(Math.max(...matches));
  const hasHeader =
    !find(rows[0][imageColumn]) && !/\d/.test(rows[0][imageColumn]) && !IMAGE_FILE.test(rows[0][imageColumn]);
  const others = columns.filter((column) => column !== imageColumn && rows[0][column] !== "");
  const named = hasHeader ? others.find((column) => LABEL_HEADER.test(rows[0][column])) : undefined;
  if (matches[imageColumn] === 0 || others.length === 0) return undefined;
  if (hasHeader && named === undefined && others.length > 1) {
    throw new InputError(`${path} lists the images, but which column has their labels is unclear. Name it "label".`);
  }
  const labelColumn = named ?? others[0];
  const labels = new Map<string, string>();
  for (const row of rows) {
    const [image, label] = [find(row[imageColumn] ?? ""), row[labelColumn]];
    if (!image || !label) continue;
    if ((labels.get(image) ?? label) !== label) {
      throw new InputError(
        `${path} gives ${row[imageColumn]} two labels, ${labels.get(image)} and ${label}. Keep one.`,
      );
    }
    labels.set(image, label);
  }
  const hasPaths = rows.some((row) => /[/\\]/.test(row[imageColumn] ?? "") && find(row[imageColumn]));
  return labels.size > 0 ? { path, labels, hasPaths } : undefined;
}

/** Reads a file with only a class number on each line, which has a line for each image in the order of their names. */
function labelsInOrder(path: string, lines: string[], images: string[]): LabelFile | undefined {
  const fits = lines.length === images.length && lines.every((line) => /^\d+$/.test(line));
  if (!fits || !(LABEL_LIST.test(basename(path)) || splitOf(basename(path)))) return undefined;
  return { path, labels: new Map(images.map((image, at) => [image, lines[at]])), hasPaths: false };
}
