import { relative } from "node:path";
import { InputError } from "../../util/errors.js";
import { someOf } from "../../util/words.js";
import type { Part } from "../core/array.js";
import { readImageFolder } from "../images/image-folder.js";
import { IMAGE_FILE } from "../images/label-file.js";
import { filesIn } from "../reading/listing.js";
import type { SourceContext } from "../reading/source.js";
import { readArrayFolder } from "./array-files.js";
import { PARQUET_FILE, readParquetFolder } from "./parquet.js";
import { isInputTensor, readTestDataSets } from "./tensor-proto.js";

const NUMPY = /\.np[yz]$/i;

/** Reads a folder of images, arrays or Parquet shards. Of images and arrays, the more numerous are the data. */
export async function* readFolder(folder: string, context: SourceContext): AsyncGenerator<Part> {
  const files = filesIn(folder);
  const [images, batches] = [IMAGE_FILE, NUMPY].map((kind) => files.filter((path) => kind.test(path)));
  const shards = files.filter((path) => PARQUET_FILE.test(path));
  if (shards.length > 0 && !batches.length && images.length <= shards.length) {
    return yield* readParquetFolder(folder, shards, context);
  }
  const tensors = files.filter(isInputTensor);
  if (tensors.length > 0 && !batches.length && !images.length) return yield* readTestDataSets(tensors, context);
  if (images.length > batches.length) return yield* readImageFolder(folder, files, context);
  const skipped = files.filter((path) => !NUMPY.test(path)).map((path) => relative(folder, path));
  if (skipped.length === files.length) {
    const found = skipped.length ? `only ${someOf(skipped)}` : "it is empty";
    throw new InputError(`${folder} holds no images, .npy, .npz or .parquet files: ${found}. Give a folder that does.`);
  }
  if (skipped.length) context.notes.add(`Skipped what isn't .npy or .npz in ${folder}: ${someOf(skipped)}.`);
  yield* await readArrayFolder(folder, batches, context);
}
