import { Cancelled } from "../common/errors.js";

/** Runs `work`, and reports its cancellation the way the platform does: by throwing the signal's reason. */
export async function whileWanted<Result>(
  signal: AbortSignal | undefined,
  work: () => Promise<Result>,
): Promise<Result> {
  signal?.throwIfAborted();
  try {
    return await work();
  } catch (error) {
    throw error instanceof Cancelled && signal?.aborted ? signal.reason : error;
  }
}
