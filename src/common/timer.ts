/** setTimeout fires at once past this: about 25 days. */
const LONGEST_MS = 2 ** 31 - 1;

/** Calls `ring` after so many seconds, and returns how to call that off. */
export function startTimer(seconds: number, ring: () => void): () => void {
  const timer = setTimeout(ring, Math.min(seconds * 1000, LONGEST_MS));
  return () => clearTimeout(timer);
}
