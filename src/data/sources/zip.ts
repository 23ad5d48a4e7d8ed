// Reads as much of the zip format (PKWARE's APPNOTE, with zip64) as NumPy writes. Members are streamed.

import { pipeline, Readable } from "node:stream";
import { crc32, createInflateRaw, inflateRawSync } from "node:zlib";
import { InputError, messageOf } from "../../util/errors.js";
import { BLOCK_BYTES } from "../core/array.js";
import { fileChunks, readAt, withFile } from "../core/bytes.js";
import { type ByteSource, damaged } from "./npy.js";

interface Entry {
  name: string;
  method: number;
  encrypted: boolean;
  checksum: number;
  size: number;
  storedSize: number;
  /** The offset in the file where the stored bytes begin. */
  start: number;
}

const STORED = 0;
const DEFLATED = 8;
const IN_ZIP64 = 0xffffffff;
const PEEK_BYTES = 1024;

export function zipMembers(path: string, fileSize: number): Map<string, ByteSource> {
  const entries = withFile(path, (file) => {
    try {
      return readEntries(file, fileSize);
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      throw damaged(path, "truncated or corrupt: the zip archive's list of contents is missing or damaged");
    }
  });
  const member = (entry: Entry): ByteSource => ({
    size: entry.size,
    open: (start, peek) => contentOf(path, entry, start, peek),
  });
  return new Map(entries.map((entry) => [entry.name, member(entry)]));
}

/** Reads the central directory. Like Buffer's own methods, it throws RangeError if the structure is broken. */
function readEntries(file: number, fileSize: number): Entry[] {
  const read = (position: number, length: number, signature: string): Buffer => {
    if (position < 0 || position + length > fileSize) throw new RangeError();
    const bytes = readAt(file, position, length);
    if (!bytes.toString("latin1", 0, 4).startsWith(signature)) throw new RangeError();
    return bytes;
  };
  const tailLength = Math.min(fileSize, 2 ** 16 + 42);
  const tail = read(fileSize - tailLength, tailLength, "");
  const end = tail.lastIndexOf("PK\x05\x06");
  if (end < 0) throw new RangeError();
  let [count, at] = [tail.readUInt16LE(end + 10), tail.readUInt32LE(end + 16)];
  if (end >= 20 && tail.toString("latin1", end - 20, end - 16) === "PK\x06\x07") {
    const record = read(readUInt64(tail, end - 12), 56, "PK\x06\x06");
    [count, at] = [readUInt64(record, 32), readUInt64(record, 48)];
  }
  const entries: Entry[] = [];
  while (entries.length < count) {
    const fixed = read(at, 46, "PK\x01\x02");
    const [nameLength, extraLength, commentLength] = [28, 30, 32].map((offset) => fixed.readUInt16LE(offset));
    const rest = read(at + 46, nameLength + extraLength, "");
    const narrow = [24, 20, 42].map((offset) => fixed.readUInt32LE(offset));
    const [size, storedSize, localAt] = widened(narrow, rest.subarray(nameLength));
    const local = read(localAt, 30, "PK\x03\x04");
    entries.push({
      name: rest.toString("utf8", 0, nameLength),
      encrypted: (fixed[8] & 1) === 1,
      method: fixed.readUInt16LE(10),
      checksum: fixed.readUInt32LE(16),
      size,
      storedSize,
      start: localAt + 30 + local.readUInt16LE(26) + local.readUInt16LE(28),
    });
    at += 46 + nameLength + extraLength + commentLength;
  }
  return entries;
}

function readUInt64(bytes: Buffer, at: number): number {
  return Number(bytes.readBigUInt64LE(at));
}

/** Replaces values too large for 32 bits with those in the zip64 extra field (id 1), which lists them in order. */
function widened(values: number[], extra: Buffer): number[] {
  if (!values.includes(IN_ZIP64)) return values;
  let at = 0;
  while (extra.readUInt16LE(at) !== 1) at += 4 + extra.readUInt16LE(at + 2);
  let taken = 0;
  return values.map((value) => (value === IN_ZIP64 ? readUInt64(extra, at + 4 + 8 * taken++) : value));
}

async function* contentOf(path: string, entry: Entry, start: number, peek = false): AsyncGenerator<Uint8Array> {
  if (entry.encrypted || (entry.method !== STORED && entry.method !== DEFLATED)) {
    const how = entry.encrypted ? "encrypted" : `compressed by zip method ${entry.method}`;
    throw new InputError(`${path}: ${entry.name} is ${how}. Save it with np.savez or np.savez_compressed.`);
  }
  let length = 0;
  let checksum = 0;
  try {
    for await (const chunk of expanded(path, entry, peek)) {
      checksum = crc32(chunk, checksum);
      const skipped = Math.max(0, start - length);
      length += chunk.length;
      if (length > entry.size) break;
      if (skipped < chunk.length) yield chunk.subarray(skipped);
    }
  } catch (error) {
    throw error instanceof InputError ? error : damaged(path, `${entry.name} is corrupt (${messageOf(error)})`);
  }
  if (length !== entry.size || checksum !== entry.checksum) {
    throw damaged(path, `${entry.name} is corrupt (its checksum is wrong)`);
  }
}

function expanded(path: string, entry: Entry, peek: boolean): AsyncIterable<Buffer> | Iterable<Buffer> {
  const chunkSize = peek ? PEEK_BYTES : BLOCK_BYTES;
  const stored = fileChunks(path, entry.start, entry.storedSize, chunkSize);
  if (entry.method === STORED) return stored;
  // Setting up a stream costs more than inflating a small member.
  if (Math.max(entry.size, entry.storedSize) <= 2 ** 16) {
    return [inflateRawSync(Buffer.concat([...stored]), { maxOutputLength: entry.size + 1 })];
  }
  // The callback can ignore errors, because they reach the reader through the last stream.
  return pipeline(Readable.from(stored, { objectMode: false }), createInflateRaw({ chunkSize }), () => {});
}
