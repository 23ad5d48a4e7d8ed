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

/** A runtime or an evaluator reports these in words, without a code. */
const SHORTAGES: [sign: RegExp, problem: string][] = [
  [/\b(ENOSPC|EDQUOT)\b|No space left on device|Disk quota exceeded/i, "The disk is full. Free some space"],
  [/\bE[MN]FILE\b|Too many open files/i, "Too many files are open. Raise the limit (ulimit -n), or run fewer jobs"],
  [
    /\b(ENOMEM|MemoryError|ERR_WORKER_OUT_OF_MEMORY|ERR_MEMORY_ALLOCATION_FAILED)\b|bad_alloc|Array buffer allocation failed|(Cannot|Could not|Failed to) allocate memory/i,
    "The machine is out of memory. Run fewer jobs, or use a smaller batch size",
  ],
  [/\bspawn .* EAGAIN\b|pthread_create failed/, "No more processes or threads can start. Run fewer jobs"],
  [/\bEIO\b|Input\/output error/, "The disk is failing. Check it"],
];

/** Thrown when the files that a command made for its own work are gone. */
export class TempFilesRemoved extends Error {
  override readonly name = "TempFilesRemoved";

  constructor(folder: string, cause?: unknown) {
    super(`The temporary files in ${folder} were removed while they were in use.`, { cause });
  }
}

function shortageOf(error: unknown): string | undefined {
  return SHORTAGES.find(([sign]) => sign.test(`${codeOf(error)} ${messageOf(error)}`))?.[1];
}

/** Whether the machine is at fault rather than the work, so that the error is no result of that work. */
export function isMachineFault(error: unknown): boolean {
  return error instanceof TempFilesRemoved || DISK_PROBLEMS.has(codeOf(error) ?? "") || shortageOf(error) !== undefined;
}

/**
 * Turns a fault of the machine into a message for the user. `place` is where the command writes, and `advice` says what
 * to do if it can't. Any other error is returned as it is.
 */
export function explainMachineFault(error: unknown, place: string, advice: string): unknown {
  if (error instanceof InputError) return error;
  const explained = (message: string): InputError => new InputError(message, { cause: error });
  const problem = DISK_PROBLEMS.get(codeOf(error) ?? "");
  if (problem) return explained(`Can't write to ${place}: ${problem}. ${advice}`);
  if (error instanceof TempFilesRemoved) return explained(`${error.message} Run the same command again.`);
  const shortage = shortageOf(error);
  return shortage ? explained(`${shortage}, and run the command again. (${messageOf(error)})`) : error;
}
