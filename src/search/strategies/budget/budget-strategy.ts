// Searches for the most faithful model within limits on size and latency. It is the default search.

import { plainInt8 } from "../../../config/auto-space.js";
import type { Config } from "../../../config/config.js";
import { mixesPrecision } from "../../../config/config.js";
import { isRate } from "../../../evaluation/metrics/metrics.js";
import type { TrialRunner } from "../../../execution/runner.js";
import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import type { JsonObject } from "../../../util/json.js";
import { canonicalJson } from "../../../util/json.js";
import type { ContextWith, SearchContext } from "../../setup/search-context.js";
import type { Answer, Stage, Strategy } from "../strategy.js";
import { membership, sampledStage } from "../strategy.js";
import type { MeterContext } from "./cost-meter.js";
import { CostMeter } from "./cost-meter.js";
import type { Budget, BudgetSettings } from "./limits.js";
import { bestWithin, budgetOf, costOf, excessOver, limitsFor, outcomeOf, sparingLimits } from "./limits.js";
import { MixedPrecision, samplesWithin } from "./mixed-precision.js";

/** A study with a budget, once the plain int8 model has been measured. */
export interface Budgeting {
  budget: Budget;
  /** The runner that resolves `mixed_precision`, and gives each trial the latency that the budget is checked against. */
  runner: TrialRunner;
}

type BudgetContext = MeterContext &
  ContextWith<
    "reporter" | "signal" | "modelBytes" | "finishFloat",
    BudgetSettings & Pick<Config, "space" | "first_trials">
  >;

/** `plainBytes` is the plain int8 model, if it has been built. */
export async function startBudgeting(search: BudgetContext, plainBytes?: Uint8Array): Promise<Budgeting> {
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
    if (job.timed || result.score.pruned) return result;
    const limits = spared ? sparingLimits(budget) : budget.limits;
    const { ratio } = await meter.costOf(params, limits.ratio, hooks, result.model.bytes);
    return { ...result, timing: { ratio, floatMs } };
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
/** The number of jobs does not change how far proposals lag, so it does not change the result. */
const LAG = 2;

/** Trials race on as many samples as the float model runs in this time. Only the winner is scored on more. */
const RACE_MS = 1000;
const LEAST_RACED = 64;

/** The number of samples that trials are ranked on, or undefined for all of them. */
function racedSamples({ config, job, samples }: SearchContext, { float }: Budget): number | undefined {
  // A rate, such as accuracy, moves in steps of one sample, and so needs them all.
  const isSmooth = !job.evaluator && !isRate(job.metrics[0]);
  const affordable = Math.max(LEAST_RACED, samplesWithin(RACE_MS, float.ms));
  return config.pruning && isSmooth && samples > 2 * affordable ? affordable : undefined;
}

export function budgetStrategy(search: SearchContext, budget: Budget, first: readonly JsonObject[]): Strategy {
  const { config } = search;
  const plain = plainInt8(search.architecture);
  const admits = (trial: TrialRecord): boolean => excessOver(limitsFor(budget, trial), costOf(trial)) === 0;
  const isPlain = ({ params }: Pick<TrialRecord, "params">): boolean => canonicalJson(params) === canonicalJson(plain);
  const sampled = sampledStage(config, { name: "search", space: config.space, first });
  // The sampler must not be drawn to a faithful model that is over the budget.
  const asSeen = (trial: TrialRecord): TrialRecord =>
    trial.state === "complete" && !admits(trial) ? { ...trial, state: "failed", values: null } : trial;
  const endsByItself = mixesPrecision(config) && config.n_trials === undefined && config.search_algo !== "Grid";
  const stage: Stage = {
    ...sampled,
    propose: (history) => sampled.propose(history.map(asSeen)),
    lag: endsByItself || config.n_jobs <= LAG ? LAG : undefined,
    job: { samples: racedSamples(search, budget) },
    ...(endsByItself && {
      stopping: { after: first.length, patience: PATIENCE[budget.float.ms > LARGE_MODEL_MS ? "large" : "small"] },
    }),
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
