import type { RunOptions } from "../execution/events.js";
import { Cancelled, InputError } from "../util/errors.js";

/**
 * Runs `work`, and throws the signal's reason if it is cancelled, as Node's own APIs do. An error from `onProgress`
 * stops the work cleanly and is rethrown here, because some events fire where no caller could catch it.
 */
export async function withCancellation<Result>(
  { signal, onProgress }: RunOptions,
  work: (options: RunOptions) => Promise<Result>,
): Promise<Result> {
  if (signal != null && !(signal instanceof AbortSignal)) throw new InputError("signal: expected an AbortSignal.");
  if (onProgress != null && typeof onProgress !== "function") throw new InputError("onProgress: expected a function.");
  signal?.throwIfAborted();
  const listenerFailed = new AbortController();
  const either = AbortSignal.any([listenerFailed.signal, ...(signal ? [signal] : [])]);
  const listen: RunOptions["onProgress"] = (event) => {
    try {
      onProgress?.(event);
    } catch (error) {
      listenerFailed.abort(error);
    }
  };
  try {
    const result = await work({ signal: either, onProgress: listen });
    listenerFailed.signal.throwIfAborted();
    return result;
  } catch (error) {
    throw error instanceof Cancelled && either.aborted ? either.reason : error;
  }
}
