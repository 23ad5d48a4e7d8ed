// Reads NumPy files, alone or in a folder, as parts whose arrays are matched to the model's inputs and labels.

import { basename, dirname, relative, sep } from "node:path";
import { InputError } from "../../util/errors.js";
import { someOf } from "../../util/words.js";
import { type Part, UNNAMED } from "../core/array.js";
import { chooseSplit, isLabelName, parseName } from "../reading/array-names.js";
import type { SourceContext } from "../reading/source.js";
import { type ArrangedPart, arrangeArrays } from "./arrange-arrays.js";
import { withLabels } from "./array-labels.js";
import { readNumpy } from "./numpy.js";

export async function readArrayFile(path: string, context: SourceContext): Promise<Part[]> {
  return withLabels(await arrangeArrays(await readNumpy(path), context), context);
}

/** Reads the .npy and .npz files `paths`, which lie below `folder`. */
export async function readArrayFolder(folder: string, paths: string[], context: SourceContext): Promise<Part[]> {
  const read = isOneFilePerArray(paths, context) ? paths : inOneSplit(folder, paths, context);
  const siblings = new Map<string, string[]>();
  for (const path of read) {
    if (!siblings.get(dirname(path))?.push(path)) siblings.set(dirname(path), [path]);
  }
  const joined = new Map([...siblings].filter(([, files]) => isOneFilePerArray(files, context)));
  const parts: ArrangedPart[][] = [];
  for (const path of read) {
    const files = joined.get(dirname(path));
    if (files && path !== files[0]) continue;
    parts.push(await arrangeArrays(await (files ? joinedArrays(files) : readNumpy(path)), context));
  }
  return withLabels(parts.flat(), context);
}

function stemOf(path: string): string {
  return basename(path).replace(/\.np[yz]$/i, "");
}

/** Keeps one of train/ and test/, or of train.npz and test.npz, if the folder holds nothing but splits. */
function inOneSplit(folder: string, paths: string[], context: SourceContext): string[] {
  const tops = paths.map((path) => stemOf(relative(folder, path).split(sep)[0]));
  const { chosen, others } = chooseSplit([...new Set(tops)], context.purpose);
  if (context.isLiteral || !others.length || !tops.every((top) => parseName(top).split)) return paths;
  context.choseSplit = context.inferred = true;
  context.notes.add(`${folder} holds several splits. Read for ${context.purpose}: ${someOf(chosen)}.`);
  const kept = new Set(chosen);
  return paths.filter((_, at) => kept.has(tops[at]));
}

/** Whether the files are like an unpacked .npz file: input_ids.npy and attention_mask.npy, or X.npy and y.npy. */
function isOneFilePerArray(paths: string[], { inputs }: SourceContext): boolean {
  if (!paths.every((path) => path.endsWith(".npy") && dirname(path) === dirname(paths[0]))) return false;
  const stems = paths.map(stemOf);
  const isInput = (stem: string): boolean => inputs.some(({ name }) => [stem, parseName(stem).stem].includes(name));
  if (inputs.length > 1) return stems.some(isInput);
  const labels = stems.filter((stem) => isLabelName(stem) && !isInput(stem));
  return labels.length > 0 && labels.length < stems.length;
}

async function joinedArrays(paths: string[]): Promise<Part> {
  const arrays: Part["arrays"] = new Map();
  for (const path of paths) {
    const array = (await readNumpy(path)).arrays.get(UNNAMED);
    if (!array) throw new InputError(`${path} is a .npz archive under another name. Rename it.`);
    arrays.set(stemOf(path), array);
  }
  return { origin: dirname(paths[0]), arrays };
}
