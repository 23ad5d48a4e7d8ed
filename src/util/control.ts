import { setTimeout as sleep } from "node:timers/promises";
import { Cancelled } from "./errors.js";

/** How long-running work talks to whoever started it. */
export interface Control {
  /** Throws `Cancelled` if the work should stop. Call it between batches and layers, never inside the runtime. */
  check(): void;
  progress(step: string, done: number, total: number): void;
}

export const UNCONTROLLED: Control = { check() {}, progress() {} };

/** setTimeout fires at once past this: about 25 days. */
const LONGEST_MS = 2 ** 31 - 1;

/** Calls `ring` after so many seconds, and returns how to call that off. */
export function startTimer(seconds: number, ring: () => void): () => void {
  const timer = setTimeout(ring, Math.min(seconds * 1000, LONGEST_MS));
  return () => clearTimeout(timer);
}

/*
 * Commands wait for as long as Redis is away, so whatever must be able to stop waits through one of these.
 */

/** Rejects with `Cancelled` as soon as `signal` aborts, and leaves the work to end by itself. */
export function unlessStopped<Result>(work: Promise<Result>, signal: AbortSignal | undefined): Promise<Result> {
  return new Promise((resolve, reject) => {
    const stop = (): void => reject(new Cancelled("it was stopped"));
    if (signal?.aborted) stop();
    else signal?.addEventListener("abort", stop, { once: true });
    work.then(resolve, reject).finally(() => signal?.removeEventListener("abort", stop));
  });
}

/** For tidying up: gives the work so long, and ignores how it ends. */
export async function tryFor(milliseconds: number, work: Promise<unknown>): Promise<void> {
  const done = new AbortController();
  await Promise.race([work, pause(milliseconds, done.signal)]).catch(() => {});
  done.abort();
}

/** Ends early, and quietly, when `signal` aborts. */
export function pause(milliseconds: number, signal: AbortSignal): Promise<void> {
  return sleep(milliseconds, undefined, { signal }).catch(() => {});
}
