// Searches for the most faithful model within limits on size and latency. It is the default search.

import { endsByItself, ranksWithinBudget } from "../../../config/config.js";
import { isRate } from "../../../evaluation/metrics/metrics.js";
import type { TrialRunner } from "../../../execution/runner.js";
import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import type { JsonObject } from "../../../util/json.js";
import { canonicalJson } from "../../../util/json.js";
import { readNote, writeNote } from "../../results/notes.js";
import type { SearchContext } from "../../setup/search-context.js";
import type { Answer, Stage, Strategy } from "../strategy.js";
import { membership, sampledStage } from "../strategy.js";
import { CostMeter, plainOf } from "./cost-meter.js";
import type { Budget } from "./limits.js";
import { bestWithin, budgetOf, costOf, excessOver, limitsFor, outcomeOf, sparingLimits } from "./limits.js";
import { MixedPrecision, samplesWithin } from "./mixed-precision.js";

/** A study with a budget, once the plain int8 model has been measured. */
export interface Budgeting {
  budget: Budget;
  /** The runner that resolves `mixed_precision`, and gives each trial the latency that the budget is checked against. */
  runner: TrialRunner;
}

/** `plainBytes` is the plain int8 model, if it has been built. */
export async function startBudgeting(search: SearchContext, plainBytes?: Uint8Array): Promise<Budgeting> {
  const { config, runner: inner, signal, modelBytes } = search;
  const meter = new CostMeter(search);
  const { floatMs, ...plain } = await meter.plainCost({ signal }, plainBytes);
  const budget = budgetOf(config, { bytes: modelBytes, ms: floatMs }, plain, search.architecture);
  const mixedPrecision = new MixedPrecision(search, meter, budget);
  const run: TrialRunner["run"] = async (job, hooks) => {
    if (!job.params) return inner.run(job, hooks);
    const { params, spared } = await mixedPrecision.resolve(job.params, hooks);
    const running = inner.run({ ...job, params }, hooks);
    // The timings are over, so a spare thread may run the float model on the rest of the data. The search's end awaits
    // that, and sees any error.
    if (job.samples && job.params.mixed_precision) inner.lock.shared(search.finishFloat).catch(() => {});
    const result = {
      ...(await running),
      ...(job.params.mixed_precision === true && { resolved: params, spared }),
    };
    if (result.score.pruned || !ranksWithinBudget(config)) return result;
    const limits = spared ? sparingLimits(budget) : budget.limits;
    const { ratio } = await meter.costOf(params, limits.ratio, hooks, result.model.bytes);
    const { bytes, sizeBytes } = result.model;
    const model = { ...result.model, sizeBytes: bytes ? meter.savedSize(params, bytes) : sizeBytes };
    return { ...result, model, timing: { ratio, floatMs } };
  };
  return { budget, runner: { lock: inner.lock, run } };
}

/** A model is large if one sample takes longer than this. Each of its trials then takes seconds. */
const LARGE_MODEL_MS = 3;
/**
 * How many trials without a gain end the default search, after its first trials. Those include a choice for each layer,
 * which a sampled scheme seldom beats, so a large model gets no more.
 */
const PATIENCE = { small: 5, large: 0 };
/** How far proposals lag, and so how many trials run at once. The number of jobs must not change the result. */
const LAG = { untilDone: 2, counted: 4 };

/** Trials race on as many samples as the float model runs in this time. Only the winner is scored on more. */
const RACE_MS = 1000;
const LEAST_RACED = 64;

/** The number of samples that trials are ranked on, or undefined for all of them. */
function racedSamples({ config, job, samples, store, reporter }: SearchContext, { float }: Budget): number | undefined {
  // A rate, such as accuracy, moves in steps of one sample, and so needs them all.
  const isSmooth = !job.evaluator && !isRate(job.metrics[0]);
  const affordable = Math.max(LEAST_RACED, samplesWithin(RACE_MS, float.ms));
  const wanted = config.pruning && isSmooth && samples > 2 * affordable ? affordable : samples;
  // Scores on different samples can't be ranked together, so a study keeps the number that it began with.
  const raced = readNote(store, "raced_samples") ?? wanted;
  writeNote(store, "raced_samples", raced);
  if (raced !== wanted)
    reporter.warn(`Trials are still ranked on ${raced} samples, as when the study began. --fresh changes that.`);
  return raced < samples ? raced : undefined;
}

export function budgetStrategy(search: SearchContext, budget: Budget, first: readonly JsonObject[]): Strategy {
  const { config } = search;
  const plain = plainOf(search);
  const admits = (trial: TrialRecord): boolean => excessOver(limitsFor(budget, trial), costOf(trial)) === 0;
  const isPlain = ({ params }: Pick<TrialRecord, "params">): boolean => canonicalJson(params) === canonicalJson(plain);
  const sampled = sampledStage(config, { name: "search", space: config.space, first });
  // The sampler must not be drawn to a faithful model that is over the budget.
  const asSeen = (trial: TrialRecord): TrialRecord =>
    trial.state === "complete" && !admits(trial) ? { ...trial, state: "failed", values: null } : trial;
  const triesMixedFirst = first.some((params) => params.mixed_precision && config.space.contains(params));
  const patience = PATIENCE[triesMixedFirst && budget.float.ms > LARGE_MODEL_MS ? "large" : "small"];
  const stage: Stage = {
    ...sampled,
    propose: (history) => sampled.propose(history.map(asSeen)),
    lag: config.queue ? undefined : LAG[endsByItself(config) ? "untilDone" : "counted"],
    job: { samples: racedSamples(search, budget) },
    ...(endsByItself(config) && { stopping: { after: first.length, patience } }),
  };
  return {
    stages: () => [stage],
    applies: membership(config.space),
    admits,
    answer(trials): Answer | undefined {
      const trial = bestWithin(budget, trials, config.direction);
      return trial && { trial, budget: outcomeOf(budget, trial, trials.find(isPlain)) };
    },
  };
}
