import { setTimeout as sleep } from "node:timers/promises";
import { Cancelled } from "../../common/errors.js";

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
