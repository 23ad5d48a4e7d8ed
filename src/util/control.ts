// Cancellation, progress and timeouts for long-running work.

import { setTimeout as sleep } from "node:timers/promises";
import { Cancelled } from "./errors.js";

/** Lets long-running work report its progress and learn that it was cancelled. */
export interface Control {
  /** Throws `Cancelled` if the work should stop. Call it between batches and layers, never inside the runtime. */
  check(): void;
  progress(step: string, done: number, total: number): void;
}

export const UNCONTROLLED: Control = { check() {}, progress() {} };

/** setTimeout fires at once when its delay is longer than this, which is about 25 days. */
const MAX_DELAY_MS = 2 ** 31 - 1;

/** Calls `onTimeout` after `seconds`, and returns a function that cancels the timer. */
export function startTimer(seconds: number, onTimeout: () => void): () => void {
  const timer = setTimeout(onTimeout, Math.min(seconds * 1000, MAX_DELAY_MS));
  return () => clearTimeout(timer);
}

/**
 * Rejects with `Cancelled` as soon as `signal` aborts, and leaves the work to end by itself. Redis commands need this,
 * because they wait for as long as the server is away.
 */
export function unlessStopped<Result>(work: Promise<Result>, signal: AbortSignal | undefined): Promise<Result> {
  return new Promise((resolve, reject) => {
    const stop = (): void => reject(new Cancelled("it was stopped"));
    if (signal?.aborted) stop();
    else signal?.addEventListener("abort", stop, { once: true });
    work.then(resolve, reject).finally(() => signal?.removeEventListener("abort", stop));
  });
}

/** Waits a limited time for clean-up work, and ignores whether it succeeds. */
export async function tryFor(milliseconds: number, work: Promise<unknown>): Promise<void> {
  const done = new AbortController();
  await Promise.race([work, pause(milliseconds, done.signal)]).catch(() => {});
  done.abort();
}

/** Sleeps, but returns early and without an error when `signal` aborts. */
export function pause(milliseconds: number, signal: AbortSignal): Promise<void> {
  return sleep(milliseconds, undefined, { signal }).catch(() => {});
}
