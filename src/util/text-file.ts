// Reads users' text files in UTF-8 or UTF-16, with any line ends, and explains those that can't be read.

import { createReadStream, readFileSync, type Stats, statSync } from "node:fs";
import { codeOf, InputError, messageOf } from "./errors.js";

/** Turns a failed system call on a user's file into a message for the user. */
export function unreadable(path: string, error: unknown): InputError {
  const code = codeOf(error);
  if (code === "ENOENT" || code === "ENOTDIR")
    return new InputError(`${path}: no such file or folder. Check the path.`);
  if (code === "EACCES") return new InputError(`${path}: permission denied. Make it readable.`);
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
  } catch (error) {
    throw unreadable(path, error);
  }
  return createDecoder(path, bytes)(bytes, true);
}

/** Yields the same text as `readText`, but in pieces, so the file can have any size. */
export async function* streamText(path: string): AsyncGenerator<string> {
  let decode: Decoder | undefined;
  try {
    for await (const bytes of createReadStream(path)) {
      decode ??= createDecoder(path, bytes);
      yield decode(bytes, false);
    }
  } catch (error) {
    throw error instanceof InputError ? error : unreadable(path, error);
  }
  if (decode) yield decode(new Uint8Array(), true);
}

/** Returns the number of the line, counted from 1, that holds the character at `offset`. */
export function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let at = text.indexOf("\n"); at >= 0 && at < offset; at = text.indexOf("\n", at + 1)) line++;
  return line;
}

type Decoder = (bytes: Uint8Array, last: boolean) => string;

function createDecoder(path: string, start: Uint8Array): Decoder {
  const encoding = encodingOf(start);
  const decoder = new TextDecoder(encoding, { fatal: true });
  let linesBefore = 0;
  let endedInReturn = false;
  const refuse = (text: string, offset: number, problem: string): never => {
    throw new InputError(`${path}:${linesBefore + lineAt(text, offset)}: ${problem}. Save the file as UTF-8 text.`);
  };
  return (bytes, last) => {
    let raw: string;
    try {
      raw = decoder.decode(bytes, { stream: !last });
    } catch {
      const lossy = withNewlines(new TextDecoder(encoding).decode(bytes));
      // A piece after the first may begin inside a character, so its first three characters are not searched.
      const offset = lossy.indexOf("\uFFFD", linesBefore ? 3 : 0);
      return refuse(lossy, offset, `this isn't valid ${encoding.toUpperCase()} (a legacy code page, or not text)`);
    }
    const text = withNewlines(endedInReturn && raw.startsWith("\n") ? raw.slice(1) : raw);
    endedInReturn = raw.endsWith("\r");
    if (text.includes("\0")) refuse(text, text.indexOf("\0"), "found a NUL character (a binary file, or UTF-32)");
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
