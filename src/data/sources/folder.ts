import { basename, join, relative } from "node:path";
import { InputError } from "../../util/errors.js";
import { type Part, UNNAMED } from "../core/array.js";
import { readImages } from "./images.js";
import { classifyImages, filesIn, someOf } from "./listing.js";
import { readNumpy } from "./numpy.js";
import type { SourceContext } from "./source.js";

const IMAGE = /\.(jpe?g|png|webp)$/i;
const NUMPY = /\.np[yz]$/i;

/** A folder of images, or of .npy and .npz files. The kind that there is more of is the data. */
export async function* readFolder(folder: string, context: SourceContext): AsyncGenerator<Part> {
  const files = filesIn(folder);
  const [images, batches] = [IMAGE, NUMPY].map((kind) => files.filter((path) => kind.test(path)));
  const isImages = images.length > batches.length;
  const strays = files.filter((path) => !(isImages ? IMAGE : NUMPY).test(path)).map((path) => relative(folder, path));
  if (strays.length === files.length) {
    const found = strays.length ? `only ${someOf(strays)}` : "it is empty";
    throw new InputError(`${folder} holds no JPEG, PNG, WebP, .npy or .npz files: ${found}. Give a folder that does.`);
  }
  if (strays.length) {
    const kind = isImages ? "JPEG, PNG or WebP" : ".npy or .npz";
    context.notes.add(`Skipped what isn't ${kind} in ${folder}: ${someOf(strays)}.`);
  }
  if (isImages) yield* readImages(folder, classifyImages(folder, images, context.notes), context);
  else if (isOneFilePerArray(folder, batches, context)) yield await joinedArrays(folder, batches);
  else for (const path of batches) yield await readNumpy(path);
}

function stemOf(path: string): string {
  return basename(path).replace(NUMPY, "");
}

/** Such as input_ids.npy and attention_mask.npy, or x.npy and labels.npy: a .npz file, unpacked. */
function isOneFilePerArray(folder: string, paths: string[], { inputs }: SourceContext): boolean {
  if (!paths.every((path) => path === join(folder, `${stemOf(path)}.npy`))) return false;
  const stems = paths.map(stemOf);
  if (inputs.length === 1) return stems.includes("labels") && (stems.length === 2 || stems.includes(inputs[0].name));
  return inputs.some(({ name }) => stems.includes(name));
}

async function joinedArrays(folder: string, paths: string[]): Promise<Part> {
  const arrays: Part["arrays"] = new Map();
  for (const path of paths) {
    const array = (await readNumpy(path)).arrays.get(UNNAMED);
    if (!array) throw new InputError(`${path} is a .npz archive under another name. Rename it.`);
    arrays.set(stemOf(path), array);
  }
  return { origin: folder, arrays };
}
