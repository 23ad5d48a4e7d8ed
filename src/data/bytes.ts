import { closeSync, openSync, readSync } from "node:fs";
import { unreadable } from "../common/text.js";
import { BLOCK_BYTES } from "./array.js";

export function openToRead(path: string): number {
  try {
    return openSync(path, "r");
  } catch (error) {
    throw unreadable(path, error);
  }
}

/** Fills `target` from `position`, and returns how many bytes there were: fewer only at the end of the file. */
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
