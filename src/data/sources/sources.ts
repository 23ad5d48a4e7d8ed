// Picks the reader for a data source. To add a file format, write its reader and list it in `READERS`.

import { InputError } from "../../util/errors.js";
import { statOf } from "../../util/text-file.js";
import type { Part } from "../core/array.js";
import { imagesListedIn } from "../images/listed-images.js";
import { checkedStart, GZIP_MAGIC, PARQUET_MAGIC } from "../reading/file-start.js";
import type { DataSource, SourceContext } from "../reading/source.js";
import { readArrayFile } from "./array-files.js";
import { readCsv } from "./csv.js";
import { readFolder } from "./folder.js";
import { readBatches, readModule } from "./js-batches.js";
import { isNumpy } from "./numpy.js";
import { PARQUET_FILE, readParquet } from "./parquet.js";
import { randomParts } from "./random-data.js";
import { readTensorFile } from "./tensor-proto.js";

const CSV_FILE = /\.(csv|tsv|txt)(\.gz)?$/i;

const READERS: [extension: RegExp, read: (path: string, context: SourceContext) => AsyncIterable<Part>][] = [
  [CSV_FILE, readCsv],
  [PARQUET_FILE, readParquet],
  [/\.[cm]?js$/i, readModule],
  [/\.pb$/i, readTensorFile],
];

export async function* partsOf(source: DataSource, context: SourceContext): AsyncGenerator<Part> {
  if (typeof source !== "string") return yield* readBatches(source, "the iterable", context);
  if (source === "random") return yield* randomParts(context);
  const stats = statOf(source);
  if (stats.isDirectory()) return yield* readFolder(source, context);
  if (!stats.isFile()) throw new InputError(`${source} is a pipe or a device. Save the data to a file.`);

  const start = checkedStart(source, CSV_FILE.test(source) ? [PARQUET_MAGIC, GZIP_MAGIC] : [PARQUET_MAGIC]);
  if (start.startsWith(PARQUET_MAGIC)) return yield* readParquet(source, context);
  if (isNumpy(start) || /\.np[yz]$/i.test(source)) return yield* await readArrayFile(source, context);
  const images = await imagesListedIn(source, context);
  if (images) return yield* images;
  const reader = READERS.find(([extension]) => extension.test(source));
  if (reader) return yield* reader[1](source, context);
  throw new InputError(
    `${source} isn't a kind of data that can be read. Give a .npy, .npz, .pb, .csv, .tsv or .parquet file, a ` +
      "folder of images or of .npy, .npz or .parquet files, or a .js or .mjs module.",
  );
}
