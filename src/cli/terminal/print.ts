import { isAbsolute, relative } from "node:path";
import { showNumber } from "../../util/words.js";

/** Escapes control characters, so that text from a user's files can't drive the terminal. Newlines and tabs stay. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n\t]/gu, (character) =>
    JSON.stringify(character)
      .slice(1, -1)
      .replace(/\p{Cc}/u, "?"),
  );
}

const writeOut = process.stdout.write.bind(process.stdout);

/** Redirects other writes to stdout, such as a data module's `console.log`, to stderr, so they can't spoil results. */
export function reserveStdout(): void {
  process.stdout.write = process.stderr.write.bind(process.stderr);
}

export function printExactly(text: string): void {
  writeOut(text);
}

/** Resolves once everything that was printed has left the process. */
export async function flushOutput(): Promise<void> {
  await new Promise((done) => writeOut("", done));
  await new Promise((done) => process.stderr.write("", done));
}

/** Prints a command's result to stdout. */
export function print(...lines: string[]): void {
  writeOut(`${printable(lines.join("\n"))}\n`);
}

export function printJson(value: unknown): void {
  writeOut(`${JSON.stringify(value, null, 2)}\n`);
}

/** Aligns rows in columns. `align` has an "l" or "r" for each column; the default is left. */
export function table(rows: readonly (readonly string[])[], align = ""): string {
  const widths: number[] = [];
  for (const row of rows) for (const [at, cell] of row.entries()) widths[at] = Math.max(widths[at] ?? 0, cell.length);
  const pad = (cell: string, at: number): string =>
    align[at] === "r" ? cell.padStart(widths[at]) : cell.padEnd(widths[at]);
  return rows.map((row) => row.map(pad).join("  ").trimEnd()).join("\n");
}

export const showOptional = (value?: number | null): string => (typeof value === "number" ? showNumber(value) : "-");

/** Makes a path relative to the working directory, if it lies inside it. */
export function shortPath(path: string): string {
  const short = relative(process.cwd(), path) || ".";
  return short.startsWith("..") || isAbsolute(short) ? path : short;
}
