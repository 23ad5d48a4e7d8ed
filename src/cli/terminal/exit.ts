import { Cancelled, InputError, messageOf } from "../../util/errors.js";
import { printable } from "./print.js";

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
