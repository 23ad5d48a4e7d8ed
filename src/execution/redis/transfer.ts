// Sends files through Redis, each as a hash of numbered chunks. Chunks go one at a time, so that heartbeats get
// through.

import { createHash, randomUUID } from "node:crypto";
import { createReadStream, existsSync, renameSync, rmSync, utimesSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { Redis } from "ioredis";
import type { StoredFile } from "../../data/core/dataset.js";
import { hashFile } from "../../util/hash.js";
import type { SharedFile } from "./messages.js";

const CHUNK_BYTES = 1 << 20;

type LocalCopy = StoredFile & { fetched: boolean };

/** The content of a file in Redis does not match its SHA-256. */
export class CorruptFileError extends Error {}

export async function sendFile(redis: Redis, key: string, path: string, signal: AbortSignal): Promise<void> {
  let index = 0;
  for await (const chunk of createReadStream(path, { highWaterMark: CHUNK_BYTES })) {
    signal.throwIfAborted();
    await redis.hset(key, index++, chunk);
  }
}

export async function sendBytes(redis: Redis, key: string, bytes: Uint8Array): Promise<void> {
  const whole = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  for (let index = 0; index * CHUNK_BYTES < whole.length; index++) {
    await redis.hset(key, index, whole.subarray(index * CHUNK_BYTES, (index + 1) * CHUNK_BYTES));
  }
}

/** Yields a file's chunks, and throws `CorruptFileError` after the last one if their hash is not `file.hash`. */
async function* chunksOf(redis: Redis, key: string, file: SharedFile): AsyncGenerator<Buffer> {
  const hash = createHash("sha256");
  for (let index = 0, left = file.size; left > 0; index++) {
    const chunk = await redis.hgetBuffer(key, String(index));
    if (!chunk?.length) break;
    left -= chunk.length;
    hash.update(chunk);
    yield chunk;
  }
  if (hash.digest("hex") !== file.hash)
    throw new CorruptFileError(`the file ${file.hash.slice(0, 12)} in Redis is damaged`);
}

/** Downloads a file into memory. Returns undefined if it is missing or corrupt. */
export async function receiveBytes(redis: Redis, key: string, file: SharedFile): Promise<Uint8Array | undefined> {
  const chunks: Buffer[] = [];
  try {
    for await (const chunk of chunksOf(redis, key, file)) chunks.push(chunk);
  } catch (error) {
    if (error instanceof CorruptFileError) return undefined;
    throw error;
  }
  return Buffer.concat(chunks);
}

/** Downloads a file to `folder`, named by its hash, unless an intact copy is already there. */
export async function receiveFile(redis: Redis, key: string, file: SharedFile, folder: string): Promise<LocalCopy> {
  const path = join(folder, file.hash);
  if (existsSync(path) && (await hashFile(path)) === file.hash) {
    utimesSync(path, new Date(), new Date());
    return { path, hash: file.hash, fetched: false };
  }
  const partial = `${path}.${randomUUID()}.partial`;
  try {
    await writeFile(partial, chunksOf(redis, key, file));
    renameSync(partial, path);
  } finally {
    rmSync(partial, { force: true });
  }
  return { path, hash: file.hash, fetched: true };
}
