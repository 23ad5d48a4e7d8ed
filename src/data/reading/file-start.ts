// Tells a file's format by its first bytes, whatever its name is.

import { InputError } from "../../util/errors.js";
import { readAt, withFile } from "../core/bytes.js";

export const SAVE_AS_NUMPY = "Save the arrays with np.save or np.savez.";

export const PARQUET_MAGIC = "PAR1";
export const GZIP_MAGIC = "\x1f\x8b";

/** Formats that people give as data by mistake, recognised by their first bytes. */
const OTHER_FORMATS: [start: string, what: string][] = [
  ["version https://git-lfs", 'a Git LFS pointer, not the data itself. Fetch that with "git lfs pull".'],
  ["\x80", `a Python pickle, which could run code and is never loaded. ${SAVE_AS_NUMPY}`],
  ["\x89HDF", `an HDF5 file. ${SAVE_AS_NUMPY}`],
  [PARQUET_MAGIC, "a Parquet file. Name it .parquet."],
  [GZIP_MAGIC, "compressed with gzip. Unpack it first."],
  ["<!DOCTYPE", "a web page, perhaps from a failed download. Download the data again."],
];

/** Refuses a file that is empty or starts as another format than those `allowed`, and returns its first bytes as Latin-1. */
export function checkedStart(path: string, allowed: string[] = []): string {
  const start = withFile(path, (file) => readAt(file, 0, 32)).toString("latin1");
  if (!start) throw new InputError(`${path} is empty (0 bytes). Copy or save the file again.`);
  const other = OTHER_FORMATS.find(([magic]) => start.startsWith(magic) && !allowed.includes(magic));
  if (other) throw new InputError(`${path} is ${other[1]}`);
  return start;
}
