import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { canonicalJson } from "./json.js";

/** Returns the SHA-256 of `bytes` in hex. */
export function hashBytes(bytes: Uint8Array | string): string {
  return createHash("sha256").update(bytes).digest("hex");
}

export function hashJson(value: unknown): string {
  return hashBytes(canonicalJson(value));
}

export async function hashFile(path: string): Promise<string> {
  const hash = createHash("sha256");
  for await (const chunk of createReadStream(path, { highWaterMark: 1 << 20 })) hash.update(chunk);
  return hash.digest("hex");
}
