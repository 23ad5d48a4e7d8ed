import type { TrialJob, TrialResult } from "../trial/job.js";

export interface TaskHooks {
  /** When this signal aborts, the task rejects with `Cancelled`. */
  signal?: AbortSignal;
  onProgress?(step: string, done: number, total: number): void;
}

/** Runs trials, any number at once, locally or on remote workers. A failed trial rejects with its cause. */
export interface TrialRunner {
  /** Other work on this machine takes the lock too, so that a timing has the machine to itself. */
  readonly lock: ReadWriteLock;
  run(job: TrialJob, hooks: TaskHooks): Promise<TrialResult>;
}

/** The name of the user's evaluator in progress events. */
export const EVALUATOR_STEP = "running the evaluator";

/** Runs `shared` work concurrently, and `exclusive` work, such as a timing, on its own. Work starts in call order. */
export class ReadWriteLock {
  private readonly pendingShared = new Set<Promise<unknown>>();
  private lastExclusive: Promise<unknown> = Promise.resolve();

  shared<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.lastExclusive.then(work);
    const ended: Promise<unknown> = Promise.allSettled([result]).then(() => this.pendingShared.delete(ended));
    this.pendingShared.add(ended);
    return result;
  }

  exclusive<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = Promise.all([this.lastExclusive, ...this.pendingShared]).then(work);
    this.lastExclusive = Promise.allSettled([result]).then(() => undefined);
    return result;
  }
}
