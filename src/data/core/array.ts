// The arrays that every data source produces, and the checks that their values fit a model's input.

import type { ValueInfo } from "../../onnx/graph.js";
import {
  bytesOf,
  ELEMENT_TYPES,
  elementCount,
  fromFloat16Bits,
  type Tensor,
  tensorFromBytes,
} from "../../onnx/tensor.js";
import { InputError } from "../../util/errors.js";

const NUMBER_TYPES = [
  "float16",
  "float32",
  "float64",
  "int8",
  "int16",
  "int32",
  "int64",
  "uint8",
  "uint16",
  "uint32",
  "uint64",
  "bool",
] as const;

export type NumberType = (typeof NUMBER_TYPES)[number];

/** An array in the user's data, which may be larger than memory. */
export interface SourceArray {
  /** Strings have a fixed width and are padded with zeros, as in NumPy. */
  type: NumberType | "utf8" | "utf32";
  itemSize: number;
  dims: readonly number[];
  /** Set for numbers that came without a type (CSV, JavaScript arrays). Whole ones may feed an integer input. */
  untyped?: boolean;
  /** Yields the row-major, little-endian bytes in pieces of any length. `scratch` is a folder for temporary files. */
  chunks(scratch: string): AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
}

/** The arrays of one file or batch. */
export interface Part {
  /** The file or batch that the arrays came from, as messages name it. */
  origin: string;
  /** The arrays by name. The single array of a .npy file or a bare tensor has the name `UNNAMED`. */
  arrays: Map<string, SourceArray>;
  /** For each array that can't be read, and so is not in `arrays`, the reason. */
  unreadable?: Map<string, string>;
  /** The line of each sample, in a text file. */
  lines?: number[];
  /** The labels, if no array of numbers is named `labels`. */
  labels?: FoundLabels;
}

export interface FoundLabels {
  /** The name of the array that they come from. */
  name: string;
  array: SourceArray;
  /** Whether the data is complete without them, so that the array may as well be meant for a custom evaluator. */
  isOptional: boolean;
}

export const UNNAMED = "";

export function isNumberType(type: unknown): type is NumberType {
  return NUMBER_TYPES.includes(type as NumberType);
}

export function sizeOfType(type: NumberType): number {
  return ELEMENT_TYPES[type].array.BYTES_PER_ELEMENT;
}

export function showShape(dims: readonly (number | string)[]): string {
  return `[${dims.map((size) => (size === "" ? "?" : size)).join(", ")}]`;
}

export function numberArray(type: NumberType, dims: readonly number[], data: Tensor["data"]): SourceArray {
  return { type, dims, itemSize: sizeOfType(type), chunks: () => [bytesOf({ data })] };
}

export function untypedArray(dims: readonly number[], data: Float64Array): SourceArray {
  return { ...numberArray("float64", dims, data), untyped: true };
}

export function textArray(dims: readonly number[], strings: readonly string[]): SourceArray {
  const itemSize = strings.reduce((most, text) => Math.max(most, Buffer.byteLength(text)), 1);
  const bytes = Buffer.alloc(itemSize * strings.length);
  for (const [at, text] of strings.entries()) bytes.write(text, at * itemSize);
  return { type: "utf8", dims, itemSize, chunks: () => [bytes] };
}

export function stringsOf({ type, itemSize }: SourceArray, bytes: Uint8Array): string[] {
  const decode = (item: Uint8Array): string => {
    if (type === "utf8") return Buffer.from(item).toString();
    const codes = tensorFromBytes("uint32", [], item).data as Uint32Array;
    return Array.from(codes, (code) => String.fromCodePoint(code > 0x10ffff ? 0xfffd : code)).join("");
  };
  return Array.from({ length: bytes.length / itemSize }, (_, at) => {
    const text = decode(bytes.subarray(at * itemSize, (at + 1) * itemSize));
    let end = text.length;
    while (text[end - 1] === "\0") end--;
    return text.slice(0, end);
  });
}

/** Cuts a stream of bytes into pieces of the lengths asked for. */
export class ByteReader {
  private readonly chunks: AsyncIterator<Uint8Array> | Iterator<Uint8Array>;
  private rest: Uint8Array = new Uint8Array();

  constructor(source: AsyncIterable<Uint8Array> | Iterable<Uint8Array>) {
    this.chunks = Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]();
  }

  /** Returns the next `length` bytes, or fewer at the end of the stream. */
  async read(length: number): Promise<Uint8Array> {
    const pieces: Uint8Array[] = [];
    for (let missing = length; missing > 0; ) {
      if (!this.rest.length) {
        const next = await this.chunks.next();
        if (next.done) break;
        this.rest = next.value;
      }
      const piece = this.rest.subarray(0, missing);
      this.rest = this.rest.subarray(piece.length);
      missing -= piece.length;
      pieces.push(piece);
    }
    return pieces.length === 1 ? pieces[0] : Buffer.concat(pieces);
  }

  /** Reads to the end, where a zip file's checksum is verified. */
  async finish(): Promise<void> {
    while (!(await this.chunks.next()).done);
  }

  async close(): Promise<void> {
    await this.chunks.return?.();
  }
}

export const BLOCK_BYTES = 2 ** 20;

/** Yields the array's bytes in blocks that each hold a whole number of rows of `rowBytes`. */
export async function* blocksOf(array: SourceArray, rowBytes: number, scratch: string): AsyncGenerator<Uint8Array> {
  const reader = new ByteReader(array.chunks(scratch));
  const length = Math.ceil(BLOCK_BYTES / rowBytes) * rowBytes;
  try {
    for (let block = await reader.read(length); block.length; block = await reader.read(length)) yield block;
  } finally {
    await reader.close();
  }
}

/** Returns `count` rows of the array, from row `first` on. */
export function rowRange(array: SourceArray, first: number, count: number): SourceArray {
  const rowBytes = elementCount(array.dims.slice(1)) * array.itemSize;
  async function* chunks(scratch: string): AsyncGenerator<Uint8Array> {
    let [start, end] = [first * rowBytes, (first + count) * rowBytes];
    for await (const chunk of array.chunks(scratch)) {
      if (start < chunk.length && end > 0) yield chunk.subarray(Math.max(0, start), end);
      start -= chunk.length;
      end -= chunk.length;
    }
  }
  return { ...array, dims: array.dims.with(0, count), chunks };
}

type Numbers = ArrayLike<number | bigint>;

const FLOAT16_MAX = 65504;
const FLOAT32_MAX = 3.4028235677973362e38;

export function isFloatType(type: string): boolean {
  return type.startsWith("float");
}

/** Returns the element type to feed an input with. An input of unknown type gets float32. */
export function feedType({ name, type, opaqueType }: ValueInfo): NumberType | "string" {
  if (isNumberType(type) || type === "string") return type;
  if (!type && !opaqueType) return "float32";
  throw new InputError(
    `The model's input "${name}" is a ${type ?? "sequence, map or optional"}; only numbers, bools and strings can be fed.`,
  );
}

/** Decodes little-endian `bytes` into numbers. */
export function numbersIn(type: NumberType, bytes: Uint8Array): Numbers {
  const { data } = tensorFromBytes(type, [], bytes);
  if (type !== "float16") return data;
  const values = new Float32Array(data.length);
  for (let at = 0; at < values.length; at++) values[at] = fromFloat16Bits(data[at] as number);
  return values;
}

/** Returns an integer type's minimum, and its maximum plus one. Both are exact as doubles. */
function boundsOf(type: NumberType): [number, number] {
  if (type === "bool") return [0, 2];
  const count = 2 ** (8 * sizeOfType(type));
  return type.startsWith("u") ? [0, count] : [-count / 2, count / 2];
}

/** Finds the first value in a block of bytes that the model's input can't take. */
export type ValueCheck = (bytes: Uint8Array) => { at: number; problem: string } | undefined;

/**
 * Creates the check for an input's values, and throws if the array has the wrong type. `isMask` allows -inf, which
 * additive attention masks hold.
 */
export function valueCheck(origin: string, array: SourceArray, input: ValueInfo, isMask: boolean): ValueCheck {
  const [from, to] = [array.type, feedType(input)];
  if (to === "string") {
    if (!isNumberType(from)) return () => undefined;
    throw new InputError(
      `${origin}: the data for input "${input.name}" is ${from}, but the model expects text. Convert it with .astype(str).`,
    );
  }
  if (!isNumberType(from) || (isFloatType(from) && !isFloatType(to) && !array.untyped)) {
    const [found, fix] = isNumberType(from) ? [from, `Convert it with .astype("${to}")`] : ["text", "Give numbers"];
    throw new InputError(
      `${origin}: the data for input "${input.name}" is ${found}, but the model expects ${to}. ${fix}.`,
    );
  }
  const check =
    (find: (values: Numbers) => number, expected: string): ValueCheck =>
    (bytes) => {
      const values = numbersIn(from, bytes);
      const at = find(values);
      return at < 0 ? undefined : { at, problem: `holds ${values[at]}, but the model expects ${expected}` };
    };
  if (isFloatType(to)) {
    if (!isFloatType(from)) return () => undefined;
    const most = to === "float64" ? Number.MAX_VALUE : to === "float16" ? FLOAT16_MAX : FLOAT32_MAX;
    return check((values) => findOutOfRange(values as ArrayLike<number>, most, isMask), `finite ${to} values`);
  }
  // Past 2^53, a double may already have lost an integer's last digits.
  const exact = isFloatType(from) ? 2 ** 53 : Number.POSITIVE_INFINITY;
  const [low, end] = [Math.max(boundsOf(to)[0], 1 - exact), Math.min(boundsOf(to)[1], exact)];
  if (!isFloatType(from) && boundsOf(from)[0] >= low && boundsOf(from)[1] <= end) return () => undefined;
  const expected = `${to}: whole numbers from ${BigInt(low)} to ${BigInt(end) - 1n}`;
  return check((values) => findInvalidInteger(values, low, end), expected);
}

function findOutOfRange(values: ArrayLike<number>, most: number, isMask: boolean): number {
  for (let at = 0; at < values.length; at++) {
    if (!(Math.abs(values[at]) <= most) && !(isMask && values[at] < 0)) return at;
  }
  return -1;
}

function findInvalidInteger(values: Numbers, low: number, end: number): number {
  for (let at = 0; at < values.length; at++) {
    const value = values[at];
    if (!(value >= low && value < end) || (typeof value === "number" && !Number.isInteger(value))) return at;
  }
  return -1;
}
