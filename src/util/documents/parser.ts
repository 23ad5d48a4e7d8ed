import { createRequire } from "node:module";

export type KeyPath = (string | number)[];

export interface Parsed {
  value: unknown;
  /** Returns the line of a key or an item, or else that of its nearest parent. */
  lineOf(keyPath: KeyPath): number | undefined;
}

/** Throws an `InputError` about one line of the file. */
export type Refuse = (line: number | undefined, problem: string) => never;

export const MAX_DEPTH = 64;
export const TOO_DEEP = `nested too deeply: the limit is ${MAX_DEPTH} levels.`;

export function repeatedKey(key: string, firstLine: number): string {
  return `duplicate key ${JSON.stringify(key)}, first given on line ${firstLine}. Keep one of them.`;
}

/** Loads a parser when its format is first used, which keeps start-up short. */
export const load = createRequire(import.meta.url);
