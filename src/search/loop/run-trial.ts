import type { Incumbent } from "../../evaluation/pruner.js";
import type { TrialRecord } from "../../optimizer/storage/storage.js";
import { scoresOf, type TrialJob, type TrialResult } from "../../trial/job.js";
import { Cancelled, isDiskError, messageOf } from "../../util/errors.js";
import type { JsonObject } from "../../util/json.js";
import { detailsOf, type TrialDetails } from "../results/notes.js";
import { valuesOf } from "../results/ranking.js";
import type { SearchContext } from "../setup/search-context.js";
import type { Stage } from "../strategies/strategy.js";
import { CrashTracker } from "./crashes.js";
import type { Leaderboard } from "./leaderboard.js";

interface Launch {
  search: SearchContext;
  stage: Stage;
  board: Leaderboard;
  incumbent?: Incumbent;
  signal: AbortSignal;
}

function measure({ float }: SearchContext, job: TrialJob, result: TrialResult): TrialDetails {
  const { model, score, timing, worker, machine } = result;
  const { value, metrics } = scoresOf(job, result);
  if (!Number.isFinite(value)) throw new Error(`its score is ${value}`);
  // As a ratio, a latency compares across hours in which the machine's speed drifts.
  const latency = timing && {
    latency_ratio: timing.ratio,
    latency_ms: timing.ratio * (float.latency_ms ?? timing.floatMs),
  };
  return {
    value,
    metrics,
    size_bytes: model.sizeBytes,
    ...latency,
    hash: model.hash,
    samples: score.samples,
    worker,
    machine,
  };
}

/** Runs a new or an orphaned trial, and stores it as it starts and as it ends. It stays `running` if it is stopped. */
export async function runTrial(
  { search, stage, board, incumbent, signal }: Launch,
  waiting: TrialRecord,
): Promise<TrialRecord> {
  const { store, runner, reporter, config } = search;
  const watch = new CrashTracker(store, waiting);
  const { number, params } = waiting;
  const trial: TrialRecord = { ...waiting, attempts: waiting.attempts + 1, startedAt: Date.now() };
  const put = (changes: Partial<TrialRecord>): TrialRecord => {
    const changed = { ...trial, ...changes };
    store.atomically(() => {
      store.putTrial(changed);
      if (changed.state !== "running" || changed.attempts === 0) watch.forget();
    });
    return changed;
  };
  const fail = (error: string): TrialRecord => put({ state: "failed", error, finishedAt: Date.now() });

  if (watch.verdict) return fail(watch.verdict);
  if (!board.applies(trial)) return fail("it was cut off, and its parameters have since left the search space");
  put({});
  const job: TrialJob = { ...search.job, ...stage.job, params, incumbent };
  let result: TrialResult;
  let details: TrialDetails;
  try {
    const onProgress = (step: string, done: number, total: number): void => {
      // A trial on a worker cannot be what kills this process.
      if (!config.queue) watch.reached(step);
      reporter.emit({ type: "step", number, step, done, total });
    };
    result = await runner.run(job, { signal, onProgress });
    details = { ...detailsOf(trial), ...measure(search, job, result) };
  } catch (error) {
    if (!(error instanceof Cancelled || isDiskError(error))) return fail(messageOf(error));
    const handedBack = put({ attempts: 0 });
    if (error instanceof Cancelled) return handedBack;
    throw error;
  } finally {
    watch.stop();
  }

  const state = result.score.pruned ? "pruned" : "complete";
  const values = valuesOf(config.objectives, details);
  const ended: TrialRecord = { ...trial, state, values, details: details as JsonObject, finishedAt: Date.now() };
  store.atomically(() => {
    if (state === "complete") {
      board.keepIfIncumbent(ended, result);
      stage.onComplete?.(ended, result);
    }
    put(ended);
  });
  if (state === "complete") board.saveIfBest(ended, result);
  return ended;
}
