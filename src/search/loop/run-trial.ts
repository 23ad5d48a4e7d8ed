import type { Config } from "../../config/config.js";
import type { Incumbent } from "../../evaluation/pruner.js";
import type { TrialRecord } from "../../optimizer/storage/storage.js";
import { scoresOf, type TrialJob, type TrialResult } from "../../trial/job.js";
import { Cancelled, isMachineFault, messageOf } from "../../util/errors.js";
import type { JsonObject } from "../../util/json.js";
import { detailsOf, type Measures, type TrialDetails } from "../results/notes.js";
import { valuesOf } from "../results/trials.js";
import type { ContextWith } from "../setup/search-context.js";
import type { Stage } from "../strategies/strategy.js";
import { CrashTracker } from "./crashes.js";
import type { Leaderboard } from "./leaderboard.js";

export type TrialLoopContext = ContextWith<
  "store" | "runner" | "reporter" | "job" | "float",
  Pick<Config, "queue" | "objectives">
>;

interface TrialOptions {
  search: TrialLoopContext;
  stage: Stage;
  leaderboard: Leaderboard;
  incumbent?: Incumbent;
  signal: AbortSignal;
}

function measure(float: Measures, job: TrialJob, result: TrialResult): TrialDetails {
  const { model, score, timing, worker, machine, resolved, spared } = result;
  const { value, metrics } = scoresOf(job, result);
  if (!Number.isFinite(value)) throw new Error(`its score is ${value}`);
  // Latency is measured as a ratio to the float model's, which stays comparable while the machine's speed drifts.
  const latency = timing && {
    latency_ratio: timing.ratio,
    latency_ms: timing.ratio * (float.latency_ms ?? timing.floatMs),
  };
  const { sizeBytes, hash } = model;
  return {
    value,
    metrics,
    size_bytes: sizeBytes,
    ...latency,
    hash,
    samples: score.samples,
    worker,
    machine,
    resolved,
    spared,
  };
}

/** Runs a new or interrupted trial, and stores it at its start and its end. A cancelled trial stays `running`. */
export async function runTrial(options: TrialOptions, pending: TrialRecord): Promise<TrialRecord> {
  const { search, stage, leaderboard, incumbent, signal } = options;
  const { store, runner, reporter, config } = search;
  const crashes = new CrashTracker(store, pending);
  const { number, params } = pending;
  const trial: TrialRecord = { ...pending, attempts: pending.attempts + 1, startedAt: Date.now() };
  const put = (changes: Partial<TrialRecord>): TrialRecord => {
    const changed = { ...trial, ...changes };
    store.atomically(() => {
      store.putTrial(changed);
      if (changed.state !== "running" || changed.attempts === 0) crashes.forget();
    });
    return changed;
  };
  const fail = (error: string): TrialRecord => put({ state: "failed", error, finishedAt: Date.now() });

  if (crashes.failure) return fail(crashes.failure);
  if (!leaderboard.applies(trial)) return fail("it was cut off, and its parameters have since left the search space");
  put({});
  const job: TrialJob = { ...search.job, ...stage.job, params, incumbent };
  let result: TrialResult;
  let details: TrialDetails;
  try {
    const onProgress = (step: string, done: number, total: number): void => {
      // A trial that runs on a remote worker can't crash this process.
      if (!config.queue) crashes.reached(step);
      reporter.emit({ type: "step", number, step, done, total });
    };
    result = await runner.run(job, { signal, onProgress });
    details = { ...detailsOf(trial), ...measure(search.float, job, result) };
  } catch (error) {
    if (!(error instanceof Cancelled || isMachineFault(error))) return fail(messageOf(error));
    const requeued = put({ attempts: 0 });
    if (error instanceof Cancelled) return requeued;
    throw error;
  } finally {
    crashes.stop();
  }

  const state = result.score.pruned ? "pruned" : "complete";
  const values = valuesOf(config.objectives, details);
  const ended: TrialRecord = { ...trial, state, values, details: details as JsonObject, finishedAt: Date.now() };
  store.atomically(() => {
    if (state === "complete") {
      leaderboard.keepIfIncumbent(ended, result);
      stage.onComplete?.(ended, result);
    }
    put(ended);
  });
  if (state === "complete") leaderboard.saveIfBest(ended, result);
  return ended;
}
