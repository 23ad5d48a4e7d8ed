// NumPy's .npy format, versions 1 to 3: a magic string, a Python dict that describes the array, then its bytes.

import { elementCount } from "../../onnx/tensor.js";
import { InputError } from "../../util/errors.js";
import { ByteReader, blocksOf, isNumberType, type SourceArray, showShape } from "../core/array.js";
import { transposed } from "../core/bytes.js";

export const NPY_MAGIC = "\x93NUMPY";
const MAX_HEADER_BYTES = 2 ** 16;
const KINDS = new Map([
  ["f", "float"],
  ["i", "int"],
  ["u", "uint"],
]);

/** A file, or a member of an archive. */
export interface ByteSource {
  size: number;
  /** Yields the content from `start` on. With `peek`, it reads small chunks, which suits reading just a header. */
  open(start: number, peek?: boolean): AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
}

/** Returns the array, or as a string the reason why its dtype is unsupported. It throws if the file is damaged. */
export async function readNpy(stream: ByteSource, origin: string): Promise<SourceArray | string> {
  const { header, start } = await readHeader(stream, origin);
  const shape = /['"]shape['"]\s*:\s*\(([\d\s,L]*)\)/.exec(header)?.[1];
  const order = /['"]fortran_order['"]\s*:\s*(True|False)/.exec(header)?.[1];
  const descr = /['"]descr['"]\s*:\s*(?:['"]([^'"]*)|\[)/.exec(header);
  if (shape === undefined || !order || !descr) throw damaged(origin, "its .npy header is corrupt");
  const element = elementOf(descr[1]);
  if (typeof element === "string") return element;

  const dims = (shape.match(/\d+/g) ?? []).map(Number);
  const length = elementCount(dims) * element.itemSize;
  if (stream.size - start < length) {
    const needed = `${element.type} ${showShape(dims)} needs ${length} bytes`;
    throw damaged(origin, `truncated: ${needed}, but only ${stream.size - start} are there`);
  }
  if (stream.size - start > length) {
    const surplus = `${stream.size - start - length} more bytes follow its ${element.type} ${showShape(dims)} array`;
    throw new InputError(`${origin}: ${surplus}. If several arrays were saved to it, give each a file of its own.`);
  }
  const stored: SourceArray = { ...element, dims, chunks: () => stream.open(start) };
  const array = descr[1].startsWith(">") ? byteSwapped(stored) : stored;
  if (order === "False" || dims.length < 2) return array;
  return transposed({ ...array, dims: dims.toReversed() }, [...dims.keys()].reverse());
}

export function damaged(origin: string, problem: string): InputError {
  return new InputError(`${origin}: ${problem}. Copy or save the file again.`);
}

async function readHeader(stream: ByteSource, origin: string): Promise<{ header: string; start: number }> {
  const reader = new ByteReader(stream.open(0, true));
  const take = async (length: number): Promise<Buffer> => {
    const bytes = await reader.read(length);
    if (bytes.length < length) throw damaged(origin, "truncated inside its .npy header");
    return Buffer.from(bytes);
  };
  try {
    const magic = await take(8);
    if (magic.toString("latin1", 0, 6) !== NPY_MAGIC) throw damaged(origin, "not a NumPy array");
    if (magic[6] < 1 || magic[6] > 3) throw damaged(origin, `.npy version ${magic[6]}, where 1 to 3 are known`);
    const width = magic[6] === 1 ? 2 : 4;
    const length = (await take(width)).readUIntLE(0, width);
    if (length > MAX_HEADER_BYTES) throw damaged(origin, "its .npy header is corrupt");
    return { header: (await take(length)).toString("latin1"), start: 8 + width + length };
  } finally {
    await reader.close();
  }
}

function elementOf(descr: string | undefined): Pick<SourceArray, "type" | "itemSize"> | string {
  if (descr === undefined) return "it is a structured array. Save each field as an array of its own, with np.savez";
  const [, kind, digits] = /^[<>|=]?([a-zA-Z])(\d*)/.exec(descr) ?? [];
  const size = Number(digits);
  if (kind === "O") {
    return (
      "it is an object array, stored as a pickle, which could run code and is never loaded. Save plain arrays " +
      "(np.stack, np.savez, or .astype(str) for text); samples of different shapes go in a folder, a file each"
    );
  }
  if (kind === "U" && size) return { type: "utf32", itemSize: 4 * size };
  if (kind === "S" && size) return { type: "utf8", itemSize: size };
  const type = kind === "b" && size === 1 ? "bool" : `${KINDS.get(kind)}${8 * size}`;
  if (isNumberType(type)) return { type, itemSize: size };
  return `its dtype ${JSON.stringify(descr)} isn't supported. Convert it with .astype("float32")`;
}

function byteSwapped(array: SourceArray): SourceArray {
  const width = array.type === "utf32" ? 4 : array.itemSize;
  if (width === 1 || array.type === "utf8") return array;
  async function* chunks(scratch: string): AsyncGenerator<Uint8Array> {
    for await (const block of blocksOf(array, width, scratch)) {
      const copy = Buffer.from(block);
      yield width === 2 ? copy.swap16() : width === 4 ? copy.swap32() : copy.swap64();
    }
  }
  return { ...array, chunks };
}
