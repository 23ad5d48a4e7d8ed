// Reads users' text files in UTF-8, UTF-16 or Windows-1252, gzipped or not, and explains those that can't be read.

import { createReadStream, readFileSync, type Stats, statSync } from "node:fs";
import { pipeline } from "node:stream";
import { createGunzip, gunzipSync } from "node:zlib";
import { codeOf, InputError, messageOf } from "./errors.js";

/** Turns a failed system call on a user's file into a message for the user. */
export function unreadable(path: string, error: unknown): InputError {
  const code = codeOf(error);
  if (code === "ENOENT" || code === "ENOTDIR")
    return new InputError(`${path}: no such file or folder. Check the path.`);
  if (code === "EACCES") return new InputError(`${path}: permission denied. Make it readable.`);
  if (code?.startsWith("Z_"))
    return new InputError(`${path}: its gzip data is damaged (${messageOf(error)}). Copy or save the file again.`);
  if (code === "ERR_BUFFER_TOO_LARGE") return new InputError(`${path} is too large once it is unpacked.`);
  return new InputError(`${path}: can't be read: ${messageOf(error)}`);
}

export function statOf(path: string): Stats {
  try {
    return statSync(path);
  } catch (error) {
    throw unreadable(path, error);
  }
}

/** Reads a whole text file, drops its byte-order mark and converts its line ends to `\n`. */
export function readText(path: string, maxBytes: number): string {
  const stats = statOf(path);
  if (!stats.isFile()) throw new InputError(`${path} is ${stats.isDirectory() ? "a folder, " : ""}not a file.`);
  if (stats.size > maxBytes) {
    throw new InputError(`${path} is too large: ${stats.size} bytes, and the limit is ${maxBytes}.`);
  }
  let bytes: Uint8Array;
  try {
    bytes = readFileSync(path);
    if (isGzip(bytes)) bytes = gunzipSync(bytes, { maxOutputLength: maxBytes });
  } catch (error) {
    throw unreadable(path, error);
  }
  return createDecoder(path, bytes)(bytes, true);
}

/** Yields the same text as `readText`, but in pieces, so the file can have any size. */
export async function* streamText(path: string): AsyncGenerator<string> {
  let decode: Decoder | undefined;
  try {
    for await (const bytes of unpackedBytes(path)) {
      decode ??= createDecoder(path, bytes);
      yield decode(bytes, false);
    }
  } catch (error) {
    throw error instanceof InputError ? error : unreadable(path, error);
  }
  if (decode) yield decode(new Uint8Array(), true);
}

function isGzip(start: Uint8Array): boolean {
  return start[0] === 0x1f && start[1] === 0x8b;
}

async function* unpackedBytes(path: string): AsyncGenerator<Uint8Array> {
  const start = Buffer.concat(await createReadStream(path, { end: 1 }).toArray());
  const file = createReadStream(path);
  // An error of either stream reaches the reader of the last one, so the callback has nothing to do.
  yield* isGzip(start) ? pipeline(file, createGunzip(), () => {}) : file;
}

/** Returns the number of the line, counted from 1, that holds the character at `offset`. */
export function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let at = text.indexOf("\n"); at >= 0 && at < offset; at = text.indexOf("\n", at + 1)) line++;
  return line;
}

type Decoder = (bytes: Uint8Array, last: boolean) => string;

const NOT_ASCII = /[^\0-\x7f]/;
/** Control codes, bytes that Windows-1252 leaves unused, or a word with no ASCII letter, as Cyrillic or Chinese give. */
const NOT_WESTERN = /[^\P{Cc}\t\n\0]|[^\0-\x7f]{4}/u;

function createDecoder(path: string, start: Uint8Array): Decoder {
  let decoder = new TextDecoder(encodingOf(start), { fatal: true });
  /** While all the text has been ASCII, and so may be Windows-1252, the bytes that are not decoded yet. */
  let undecided: Uint8Array | undefined = decoder.encoding === "utf-8" ? new Uint8Array() : undefined;
  let linesBefore = 0;
  let endedInReturn = false;
  const refuse = (text: string, offset: number, problem: string): never => {
    throw new InputError(`${path}:${linesBefore + lineAt(text, offset)}: ${problem}. Save the file as UTF-8 text.`);
  };
  const decode: Decoder = (bytes, last) => {
    const all = undecided?.length ? Buffer.concat([undecided, bytes]) : bytes;
    try {
      // Node 20 takes Windows-1252 for Latin-1, and loses "€" and curly quotes, unless it is streaming.
      const raw = decoder.decode(bytes, { stream: !last || decoder.encoding === "windows-1252" });
      undecided = undecided && !NOT_ASCII.test(raw) && all.length - raw.length < 3 ? all.slice(raw.length) : undefined;
      return raw;
    } catch {
      const lossy = withNewlines(new TextDecoder(decoder.encoding, { ignoreBOM: true }).decode(all));
      if (undecided && NOT_ASCII.exec(lossy)?.[0] === "\uFFFD") {
        [decoder, undecided] = [new TextDecoder("windows-1252"), undefined];
        return decode(all, last);
      }
      // A piece after the first may begin inside a character, so its first three characters are not searched.
      const offset = lossy.indexOf("\uFFFD", linesBefore ? 3 : 0);
      return refuse(lossy, offset, `this isn't valid ${decoder.encoding.toUpperCase()}, as the text before it is`);
    }
  };
  return (bytes, last) => {
    const raw = decode(bytes, last);
    const text = withNewlines(endedInReturn && raw.startsWith("\n") ? raw.slice(1) : raw);
    endedInReturn = raw.endsWith("\r");
    if (text.includes("\0")) refuse(text, text.indexOf("\0"), "found a NUL character (a binary file, or UTF-32)");
    const foreign = decoder.encoding === "windows-1252" ? text.search(NOT_WESTERN) : -1;
    if (foreign >= 0) refuse(text, foreign, "this is neither UTF-8 nor Windows-1252 (another code page, or not text)");
    linesBefore += lineAt(text, text.length) - 1;
    return text;
  };
}

function withNewlines(text: string): string {
  return text.replace(/\r\n?/g, "\n");
}

/** Detects the encoding by its byte-order mark, or else by the zero bytes that ASCII characters have in UTF-16. */
function encodingOf(bytes: Uint8Array): "utf-8" | "utf-16le" | "utf-16be" {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return "utf-16le";
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return "utf-16be";
  const start = bytes.subarray(0, 4096);
  const zeros = [0, 0];
  for (let at = 0; at < start.length; at++) if (start[at] === 0) zeros[at % 2]++;
  if (Math.max(...zeros) <= start.length / 8) return "utf-8";
  return zeros[1] > zeros[0] ? "utf-16le" : "utf-16be";
}
