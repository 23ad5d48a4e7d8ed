import { createHash, randomUUID } from "node:crypto";
import { createReadStream, existsSync, renameSync, rmSync, utimesSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { Redis } from "ioredis";
import type { StoredFile } from "../../data/core/dataset.js";
import { hashFile } from "../../util/hash.js";
import type { SharedFile } from "./messages.js";

/*
 * A file in Redis is a hash of numbered chunks. They go one at a time, so that heartbeats get through between them.
 */

const CHUNK_BYTES = 1 << 20;

/** What Redis holds under a file's hash is not that file. */
export class Damaged extends Error {}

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

/** Throws `Damaged` after the last chunk unless they add up to `file`. */
async function* chunksOf(redis: Redis, key: string, file: SharedFile): AsyncGenerator<Buffer> {
  const hash = createHash("sha256");
  for (let index = 0, left = file.size; left > 0; index++) {
    const chunk = await redis.hgetBuffer(key, String(index));
    if (!chunk?.length) break;
    left -= chunk.length;
    hash.update(chunk);
    yield chunk;
  }
  if (hash.digest("hex") !== file.hash) throw new Damaged(`the file ${file.hash.slice(0, 12)} in Redis is damaged`);
}

/** Undefined if it is not there, or not whole. */
export async function receiveBytes(redis: Redis, key: string, file: SharedFile): Promise<Uint8Array | undefined> {
  const chunks: Buffer[] = [];
  try {
    for await (const chunk of chunksOf(redis, key, file)) chunks.push(chunk);
  } catch (error) {
    if (error instanceof Damaged) return undefined;
    throw error;
  }
  return Buffer.concat(chunks);
}

/** Puts a file in `folder` under its hash, unless a sound copy is there. */
export async function receiveFile(
  redis: Redis,
  key: string,
  file: SharedFile,
  folder: string,
): Promise<StoredFile & { fetched: boolean }> {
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
