// The first stage of a goal search, which tries schemes for the whole model and picks one as the base.

import type { Architecture } from "../../../config/auto-space.js";
import type { Config } from "../../../config/config.js";
import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import { layerScheme, parseParams } from "../../../quantization/config/scheme.js";
import { canonicalJson, type JsonObject } from "../../../util/json.js";
import { detailsOf } from "../../results/notes.js";
import { type Stage, sampledStage } from "../strategy.js";
import { type AcceptanceTest, FASTER_RATIO, latencyOf } from "./acceptance.js";
import { proposeInOrder } from "./goal-context.js";
import { integerWeights } from "./minimize-size.js";

const WEIGHTS_ONLY = { activation: null, compact: true, dequantize_on_load: true };
const FOUR_BITS = { ...WEIGHTS_ONLY, ...integerWeights("Int4Spec", "Channel") };
const STATIC_INT8 = {
  activation: "UInt8Spec",
  activation_params: { calibration_method: "MinMax" },
  weight: "Int8Spec",
  weight_params: { quant_granularity: "Channel", reduce_range: "pairs" },
  placement: "fused",
};
const INT8_GPTQ = { ...STATIC_INT8, algorithms: "gptq" };
const INT8_GPTQ_MSE = { ...INT8_GPTQ, activation_params: { calibration_method: "MinMSE" } };

/** The schemes to try without a `search_space`. The first is quick and safe, so that an early stop has a result. */
const DEFAULT_SCHEMES: Record<"size" | "latency", JsonObject[]> = {
  // Quantizing activations saves no bytes, and adds noise and nodes.
  size: [
    { ...WEIGHTS_ONLY, ...integerWeights("Int8Spec", "Channel") },
    { ...FOUR_BITS, algorithms: "gptq" },
    { ...FOUR_BITS, algorithms: "gptq", cle_algo: "cle" },
    { ...FOUR_BITS, algorithms: null },
  ],
  latency: [
    STATIC_INT8,
    // This runs on float kernels, so it gains from the optimized graph even where integer kernels are no faster.
    { activation: null, weight: "Float16Spec" },
    INT8_GPTQ,
    { ...INT8_GPTQ_MSE, balance_channels: 0.75 },
    { ...INT8_GPTQ, balance_channels: 0.75, smooth_alpha: 0.5 },
    { ...INT8_GPTQ_MSE, cle_algo: "cle" },
  ],
};

/** For a model of matrix layers, the latency goal tries these first. */
const DYNAMIC_SCHEMES: JsonObject[] = [
  { kernel: "dynamic" },
  { kernel: "dynamic", smooth_alpha: 0.5, algorithms: "gptq", gptq_params: { sequential: false } },
];

const DEFAULT_BUDGETS = { size: 24, latency: 32 };

/** The exchange rate of SQNR for size: a fifth bit adds a quarter more bytes, and is worth 6 dB. */
const DECIBELS_PER_LOG_SIZE = 24;
/** Models within this factor of the fastest count as equally fast, and the least noisy of them is chosen. */
const LATENCY_TIE = 1.04;

export function trialBudgetOf({ n_trials, optimize = "size" }: Pick<Config, "n_trials" | "optimize">): number {
  return n_trials ?? DEFAULT_BUDGETS[optimize];
}

/** The first stage, which tries schemes for the whole model. A sampler is led by `smoothScore`, not by the metric. */
export function baseStage(
  config: Config,
  first: readonly JsonObject[],
  smoothScore: AcceptanceTest["smoothScore"],
  architecture?: Architecture,
): Stage {
  const total = trialBudgetOf(config);
  const budget = Math.min(total, first.length + Math.ceil(total / 3));
  if (!config.spaceGiven) {
    const dynamic = architecture === "matrix" && config.optimize === "latency" ? DYNAMIC_SCHEMES : [];
    const list = [...first, ...dynamic, ...DEFAULT_SCHEMES[config.optimize ?? "size"]];
    const propose = proposeInOrder(list);
    return { name: "base", budget, expected: list.length, pruning: false, adaptive: () => false, propose };
  }
  const guided: Config = { ...config, direction: "maximize", pruning: false };
  const stage = sampledStage(guided, { name: "base", space: config.space, budget, first });
  const rescored = (trial: TrialRecord): TrialRecord =>
    trial.state === "complete" ? { ...trial, values: [smoothScore(trial)] } : trial;
  return { ...stage, propose: (history) => stage.propose(history.map(rescored)) };
}

function baseForSize(spaceGiven: boolean, acceptance: AcceptanceTest, complete: TrialRecord[]): JsonObject | undefined {
  const merit = (trial: TrialRecord): number =>
    acceptance.smoothScore(trial) -
    (detailsOf(trial).metrics?.sqnr === undefined
      ? 0
      : DECIBELS_PER_LOG_SIZE * Math.log(detailsOf(trial).size_bytes ?? 1));
  const ranked = complete.toSorted((a, b) => merit(b) - merit(a));
  if (spaceGiven) return ranked[0]?.params;
  const fourBit = DEFAULT_SCHEMES.size.slice(1);
  const best = ranked.find(({ params }) => fourBit.some((each) => canonicalJson(each) === canonicalJson(params)));
  return best?.params ?? fourBit[0];
}

/** Picks the fastest accepted scheme or, failing that, the least noisy of those that are faster than float. */
function baseForLatency(acceptance: AcceptanceTest, trials: TrialRecord[]): JsonObject | undefined {
  // Prefer schemes on integer kernels, because only those have layers for later stages to leave float.
  const placeable = trials.filter(
    ({ params }) => layerScheme(parseParams(params)).activation || params.kernel === "dynamic",
  );
  const complete = placeable.length > 0 ? placeable : trials;
  const accepted = complete.filter((trial) => acceptance.accepts(trial, complete));
  const faster = complete.filter((trial) => latencyOf(trial) < FASTER_RATIO);
  const useful = accepted.some((trial) => faster.includes(trial)) || (faster.length === 0 && accepted.length > 0);
  const least = Math.min(...accepted.map(latencyOf));
  const fallback = faster.length > 0 ? faster : complete;
  const shortlist = useful ? accepted.filter((trial) => latencyOf(trial) <= least * LATENCY_TIE) : fallback;
  return shortlist.toSorted((a, b) => acceptance.smoothScore(b) - acceptance.smoothScore(a))[0]?.params;
}

/** Chooses the scheme that the later stages vary layer by layer. Returns undefined if no trial succeeded. */
export function chooseBase(
  spaceGiven: boolean,
  acceptance: AcceptanceTest,
  trials: readonly TrialRecord[],
): JsonObject | undefined {
  const complete = trials.filter(({ state }) => state === "complete");
  if (complete.length === 0) return undefined;
  return acceptance.goal.optimize === "size"
    ? baseForSize(spaceGiven, acceptance, complete)
    : baseForLatency(acceptance, complete);
}
