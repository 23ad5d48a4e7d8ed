import { isAbsolute, relative } from "node:path";
import { Cancelled, InputError, messageOf } from "../../util/errors.js";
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

export function printWarning(message: string): void {
  process.stderr.write(`${printable(`warning: ${message}`)}\n`);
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

export const EXIT = { done: 0, failed: 1, badInput: 2, targetMissed: 3, interrupted: 130 } as const;

/** npm and npx forward a Ctrl-C that the terminal has already sent, so a second one this soon is ignored. */
const ECHO_MS = 100;

export function exitCodeOf(error: unknown): number {
  if (error instanceof Cancelled) return EXIT.interrupted;
  return error instanceof InputError ? EXIT.badInput : EXIT.failed;
}

/** Prints an error's message to stderr, or its stack if QUANTSEARCH_DEBUG=1 is set. */
export function reportError(error: unknown): void {
  const detail = process.env.QUANTSEARCH_DEBUG && error instanceof Error ? error.stack : undefined;
  const text = error instanceof Cancelled ? "Stopped." : `error: ${detail ?? messageOf(error)}`;
  process.stderr.write(`${printable(text)}\n`);
}

/**
 * Runs `work` with a signal that the first Ctrl-C or SIGTERM aborts. A second one ends the process at once, by the
 * signal's default action: `process.exit` would abort if a thread were inside ONNX Runtime.
 */
export async function untilInterrupted<Result>(
  work: (signal: AbortSignal) => Promise<Result>,
  onFirst: () => void = () => {},
): Promise<Result> {
  const controller = new AbortController();
  let firstAt = 0;
  const release = (): void => void process.off("SIGINT", handle).off("SIGTERM", handle);
  function handle(name: NodeJS.Signals): void {
    if (!controller.signal.aborted) {
      firstAt = performance.now();
      controller.abort();
      onFirst();
    } else if (!process.env.npm_command || performance.now() - firstAt > ECHO_MS) {
      release();
      process.kill(process.pid, name);
    }
  }
  process.on("SIGINT", handle).on("SIGTERM", handle);
  try {
    return await work(controller.signal);
  } finally {
    release();
  }
}
