import { distance } from "fastest-levenshtein";

/**
 * A mistake in the user's input. Its message names the file, the place and the fix, and no stack is shown.
 *
 * @example
 * await search(options).catch((error) => console.error(error instanceof InputError ? error.message : error));
 */
export class InputError extends Error {
  override readonly name = "InputError";
}

/** Thrown at a safe point by work that was asked to stop. */
export class Cancelled extends Error {
  override readonly name = "Cancelled";
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a system error, such as ENOENT. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && "code" in error && typeof error.code === "string" ? error.code : undefined;
}

/** Returns ` Did you mean "x"?` with the candidates nearest to `word`, or "" when none is near. */
export function didYouMean(word: string, candidates: Iterable<string>, most = 1): string {
  const lower = word.toLowerCase();
  const near = [...new Set(candidates)]
    .map((name) => ({ name, edits: distance(lower, name.toLowerCase()) }))
    .filter(({ name, edits }) => edits <= Math.max(2, word.length / 3) || name.toLowerCase().includes(lower))
    .sort((a, b) => a.edits - b.edits)
    .slice(0, most);
  return near.length ? ` Did you mean ${near.map(({ name }) => JSON.stringify(name)).join(" or ")}?` : "";
}

const DISK_PROBLEMS = new Map([
  ["ENOSPC", "the disk is full"],
  ["EDQUOT", "the disk quota is used up"],
  ["EFBIG", "the file would be larger than the system allows"],
  ["EROFS", "the file system is read-only"],
  ["EACCES", "permission is denied"],
  ["ENOTDIR", "part of the path is a file, not a folder"],
]);

/** Whether the machine is at fault rather than the work, so that other work would fail too. */
export function isDiskError(error: unknown): boolean {
  return DISK_PROBLEMS.has(codeOf(error) ?? "");
}

/** Turns a disk error into a message about writing to `place`. Any other error is returned as it is. */
export function explainDiskError(error: unknown, place: string, advice: string): unknown {
  const problem = DISK_PROBLEMS.get(codeOf(error) ?? "");
  return problem ? new InputError(`Can't write to ${place}: ${problem}. ${advice}`, { cause: error }) : error;
}
