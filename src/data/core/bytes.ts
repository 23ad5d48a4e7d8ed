// Reads files by offset, and transposes arrays that may be larger than memory.

import { randomUUID } from "node:crypto";
import { closeSync, openSync, readSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { elementCount, type TensorData, tensorFromBytes } from "../../onnx/tensor.js";
import { unreadable } from "../../util/text-file.js";
import { BLOCK_BYTES, type SourceArray } from "./array.js";

export function openToRead(path: string): number {
  try {
    return openSync(path, "r");
  } catch (error) {
    throw unreadable(path, error);
  }
}

/** Fills `target` from `position` and returns the number of bytes read, which is smaller only at the file's end. */
export function readInto(file: number, target: Uint8Array, position: number): number {
  let filled = 0;
  while (filled < target.length) {
    const count = readSync(file, target, filled, Math.min(target.length - filled, 2 ** 30), position + filled);
    if (!count) break;
    filled += count;
  }
  return filled;
}

export function readAt(file: number, position: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafeSlow(length);
  return bytes.subarray(0, readInto(file, bytes, position));
}

export function withFile<Result>(path: string, use: (file: number) => Result): Result {
  const file = openToRead(path);
  try {
    return use(file);
  } finally {
    closeSync(file);
  }
}

export function* fileChunks(path: string, start: number, length: number, chunkBytes = BLOCK_BYTES): Generator<Buffer> {
  const file = openToRead(path);
  try {
    for (let done = 0; done < length; done += chunkBytes) {
      const chunk = readAt(file, start + done, Math.min(chunkBytes, length - done));
      if (!chunk.length) return;
      yield chunk;
    }
  } finally {
    closeSync(file);
  }
}

const MAX_BYTES_IN_MEMORY = 2 ** 24;

/** Axis `i` of the result is axis `order[i]` of `array`. A large array goes through a temporary file. */
export function transposed(array: SourceArray, order: number[], maxBytes = MAX_BYTES_IN_MEMORY): SourceArray {
  async function* chunks(scratch: string): AsyncGenerator<Uint8Array> {
    if (elementCount(array.dims) * array.itemSize > maxBytes)
      return yield* transposeOnDisk(array, order, maxBytes, scratch);
    const pieces: Uint8Array[] = [];
    for await (const piece of array.chunks(scratch)) pieces.push(piece);
    yield transposeBytes(Buffer.concat(pieces), array.dims, order, array.itemSize);
  }
  return { ...array, dims: order.map((axis) => array.dims[axis]), chunks };
}

/**
 * Transposes through a temporary file. It views the array as [outer, length, inner] around the axis that is to come
 * first, and reads one slice of that axis at a time.
 */
async function* transposeOnDisk(
  array: SourceArray,
  order: number[],
  maxBytes: number,
  scratch: string,
): AsyncGenerator<Uint8Array> {
  const { dims, itemSize } = array;
  const [axis] = order;
  const outer = elementCount(dims.slice(0, axis));
  const innerBytes = elementCount(dims.slice(axis + 1)) * itemSize;
  const step = Math.ceil(maxBytes / (outer * innerBytes));
  const path = join(scratch, randomUUID());
  const file = openSync(path, "w+");
  try {
    for await (const piece of array.chunks(scratch)) writeFileSync(file, piece);
    for (let first = 0; first < dims[axis]; first += step) {
      const count = Math.min(step, dims[axis] - first);
      const run = count * innerBytes;
      const slice = new Uint8Array(outer * run);
      for (let row = 0; row < outer; row++) {
        readInto(file, slice.subarray(row * run, (row + 1) * run), (row * dims[axis] + first) * innerBytes);
      }
      yield transposeBytes(slice, dims.with(axis, count), order, itemSize);
    }
  } finally {
    closeSync(file);
    rmSync(path);
  }
}

export function transposeBytes(
  bytes: Uint8Array,
  dims: readonly number[],
  order: readonly number[],
  itemSize: number,
): Uint8Array {
  const word = itemSize % 4 ? "uint8" : "uint32";
  const words = word === "uint8" ? itemSize : itemSize / 4;
  const result = new Uint8Array(bytes.length);
  const view = (of: Uint8Array): TensorData => tensorFromBytes(word, [], of).data;
  const [source, target] = [view(bytes), view(result)];
  const strides = order.map((axis) => elementCount(dims.slice(axis + 1)) * words);
  let to = 0;
  const copy = (level: number, start: number): void => {
    const stride = strides[level];
    const end = start + dims[order[level]] * stride;
    if (level < order.length - 1) for (let from = start; from < end; from += stride) copy(level + 1, from);
    else
      for (let from = start; from < end; from += stride)
        for (let at = 0; at < words; at++) target[to++] = source[from + at];
  };
  copy(0, 0);
  return result;
}
