import { randomUUID } from "node:crypto";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Evaluation, Evaluator } from "../../evaluation/evaluators/evaluator.js";
import { runEvaluator } from "../../evaluation/evaluators/run-evaluator.js";
import type { StudyInputs, TrialJob, TrialResult } from "../../trial/job.js";
import { startTimer } from "../../util/control.js";
import { Cancelled } from "../../util/errors.js";
import { EVALUATOR_STEP, ReadWriteLock, type TaskHooks, type TrialRunner } from "../runner.js";
import type { Pool } from "./pool.js";

export const TIMING_BUDGET_MS = 300;

/** Runs trials on this machine: builds and scores in the pool, runs the user's evaluator, then measures latency. */
export class LocalRunner implements TrialRunner {
  readonly lock = new ReadWriteLock();

  constructor(
    private readonly pool: Pool,
    private readonly studyInputs: StudyInputs,
    private readonly evaluator?: Evaluator,
  ) {}

  async run(job: TrialJob, hooks: TaskHooks): Promise<TrialResult> {
    const result = await this.lock.shared(() =>
      withTimeout(job.timeoutSeconds, hooks, (timed) => this.score(job, timed)),
    );
    const { bytes } = result.model;
    if (!job.timed || result.score.pruned || !bytes) return result;
    const input = { bytes, budgetMs: TIMING_BUDGET_MS };
    return {
      ...result,
      timing: await this.lock.exclusive(() => this.pool.run(this.studyInputs, "time", input, hooks)),
    };
  }

  private async score(job: TrialJob, hooks: TaskHooks): Promise<TrialResult> {
    const result = await this.pool.run(this.studyInputs, "trial", job, hooks);
    if (!job.evaluator || result.score.pruned) return result;
    const evaluation = await this.pool.watchingFiles(this.studyInputs, () => this.evaluate(result.model.bytes, hooks));
    return { ...result, evaluation };
  }

  private async evaluate(bytes: Uint8Array, { signal, onProgress }: TaskHooks): Promise<Evaluation> {
    if (!this.evaluator) throw new Error("the study has an evaluator, but this worker was started without one");
    const { scratch, threads } = this.pool.environment;
    const modelPath = join(scratch, `${randomUUID()}.onnx`);
    try {
      writeFileSync(modelPath, bytes);
      onProgress?.(EVALUATOR_STEP, 0, 1);
      return await runEvaluator(this.evaluator, { modelPath, studyInputs: this.studyInputs, threads }, signal);
    } finally {
      rmSync(modelPath, { force: true });
    }
  }
}

async function withTimeout<Result>(
  seconds: number | undefined,
  hooks: TaskHooks,
  work: (hooks: TaskHooks) => Promise<Result>,
): Promise<Result> {
  if (seconds === undefined) return work(hooks);
  const deadline = new AbortController();
  const stopTimer = startTimer(seconds, () => deadline.abort());
  const signal = hooks.signal ? AbortSignal.any([hooks.signal, deadline.signal]) : deadline.signal;
  try {
    return await work({ ...hooks, signal });
  } catch (error) {
    const timedOut = error instanceof Cancelled && !hooks.signal?.aborted;
    throw timedOut ? new Error(`timed out: it ran past the trial_timeout of ${seconds} s`) : error;
  } finally {
    stopTimer();
  }
}
