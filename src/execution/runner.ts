import type { TrialJob, TrialResult } from "../trial/job.js";

/** Lets work run side by side, except for work that needs the machine to itself. Turns go in order of arrival. */
export class ReadWriteLock {
  private readonly sharing = new Set<Promise<unknown>>();
  private lastAlone: Promise<unknown> = Promise.resolve();

  together<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.lastAlone.then(work);
    const ended: Promise<unknown> = Promise.allSettled([result]).then(() => this.sharing.delete(ended));
    this.sharing.add(ended);
    return result;
  }

  alone<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = Promise.all([this.lastAlone, ...this.sharing]).then(work);
    this.lastAlone = Promise.allSettled([result]).then(() => undefined);
    return result;
  }
}

export interface TaskHooks {
  /** Once it aborts, the work ends with `Cancelled`. */
  signal?: AbortSignal;
  onProgress?(step: string, done: number, total: number): void;
}

/** Runs any number of trials at once. A trial that fails rejects with its cause. */
export interface TrialRunner {
  run(job: TrialJob, hooks: TaskHooks): Promise<TrialResult>;
}

/** The name under which progress reports the user's evaluator. */
export const EVALUATOR_STEP = "running the evaluator";
