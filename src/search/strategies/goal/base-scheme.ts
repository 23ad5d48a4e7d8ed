import type { Config } from "../../../config/config.js";
import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import { canonicalJson, type JsonObject } from "../../../util/json.js";
import { detailsOf } from "../../results/notes.js";
import { sampledStage } from "../sampled.js";
import type { Stage } from "../strategy.js";
import { type AcceptanceTest, FASTER } from "./acceptance.js";
import { inTurn } from "./goal-context.js";
import { integerWeights } from "./minimize-size.js";

const WEIGHTS_ONLY = { activation: null, compact: true, dequantize_on_load: true };
const FOUR_BITS = { ...WEIGHTS_ONLY, ...integerWeights("Int4Spec", "Channel") };
const KERNELS = {
  activation: "UInt8Spec",
  activation_params: { calibration_method: "MinMax" },
  weight: "Int8Spec",
  weight_params: { quant_granularity: "Channel", reduce_range: "pairs" },
  placement: "fused",
};
const TUNED = { ...KERNELS, algorithms: "gptq" };
const CLIPPED = { ...TUNED, activation_params: { calibration_method: "MinMSE" } };

/** Without a `search_space`. Each list opens with a quick, safe model, so that an early stop has something to show. */
const CANDIDATES: Record<"size" | "latency", JsonObject[]> = {
  // Rounding activations saves no bytes, and adds noise and nodes.
  size: [
    { ...WEIGHTS_ONLY, ...integerWeights("Int8Spec", "Channel") },
    { ...FOUR_BITS, algorithms: "gptq" },
    { ...FOUR_BITS, algorithms: "gptq", cle_algo: "cle" },
    { ...FOUR_BITS, algorithms: null },
  ],
  latency: [
    KERNELS,
    // It runs on the float kernels, which gain from the prepared graph where the integer ones are no faster.
    { activation: null, weight: "Float16Spec" },
    TUNED,
    { ...CLIPPED, balance_channels: 0.75 },
    { ...TUNED, balance_channels: 0.75, smooth_alpha: 0.5 },
    { ...CLIPPED, cle_algo: "cle" },
  ],
};

const DEFAULT_BUDGETS = { size: 24, latency: 32 };

/** In dB: a bit in four is a quarter more bytes, and is worth 6 dB. */
const DECIBELS_PER_LOG_SIZE = 24;
/** Timings this close leave the choice to accuracy. */
const AS_FAST = 1.04;

export function budgetOf({ n_trials, optimize = "size" }: Config): number {
  return n_trials ?? DEFAULT_BUDGETS[optimize];
}

/** The first stage, which tries schemes for the whole model. A sampler is led by `smoothScore`, not by the metric. */
export function baseStage(
  config: Config,
  first: readonly JsonObject[],
  smoothScore: AcceptanceTest["smoothScore"],
): Stage {
  const total = budgetOf(config);
  const budget = Math.min(total, first.length + Math.ceil(total / 3));
  if (!config.spaceGiven) {
    const list = [...first, ...CANDIDATES[config.optimize ?? "size"]];
    return {
      name: "base",
      budget,
      expected: list.length,
      pruning: false,
      adaptive: () => false,
      propose: inTurn(list),
    };
  }
  const guided: Config = { ...config, direction: "maximize", pruning: false };
  const stage = sampledStage(guided, { name: "base", space: config.space, budget, first });
  const rescored = (trial: TrialRecord): TrialRecord =>
    trial.state === "complete" ? { ...trial, values: [smoothScore(trial)] } : trial;
  return { ...stage, propose: (history) => stage.propose(history.map(rescored)) };
}

function baseForSize(config: Config, acceptance: AcceptanceTest, complete: TrialRecord[]): JsonObject | undefined {
  const merit = (trial: TrialRecord): number =>
    acceptance.smoothScore(trial) -
    (detailsOf(trial).metrics?.sqnr === undefined
      ? 0
      : DECIBELS_PER_LOG_SIZE * Math.log(detailsOf(trial).size_bytes ?? 1));
  const ranked = complete.toSorted((a, b) => merit(b) - merit(a));
  if (config.spaceGiven) return ranked[0]?.params;
  const fourBit = CANDIDATES.size.slice(1);
  const best = ranked.find(({ params }) => fourBit.some((each) => canonicalJson(each) === canonicalJson(params)));
  return best?.params ?? fourBit[0];
}

/** The fastest that is good enough; failing that, the least noisy of those that save any time. */
function baseForLatency(acceptance: AcceptanceTest, trials: TrialRecord[]): JsonObject | undefined {
  // Without rounded activations there is no Q/DQ to place.
  const placeable = trials.filter(({ params }) => params.activation !== null);
  const complete = placeable.length > 0 ? placeable : trials;
  const ratioOf = (trial: TrialRecord): number => detailsOf(trial).latency_ratio ?? Infinity;
  const accepted = complete.filter((trial) => acceptance.accepts(trial, complete));
  const faster = complete.filter((trial) => ratioOf(trial) < FASTER);
  const useful = accepted.some((trial) => faster.includes(trial)) || (faster.length === 0 && accepted.length > 0);
  const least = Math.min(...accepted.map(ratioOf));
  const field = useful
    ? accepted.filter((trial) => ratioOf(trial) <= least * AS_FAST)
    : faster.length > 0
      ? faster
      : complete;
  return field.toSorted((a, b) => acceptance.smoothScore(b) - acceptance.smoothScore(a))[0]?.params;
}

/** The scheme that the later stages vary layer by layer. Undefined if no trial succeeded. */
export function chooseBase(
  config: Config,
  acceptance: AcceptanceTest,
  trials: readonly TrialRecord[],
): JsonObject | undefined {
  const complete = trials.filter(({ state }) => state === "complete");
  if (complete.length === 0) return undefined;
  return acceptance.goal.optimize === "size"
    ? baseForSize(config, acceptance, complete)
    : baseForLatency(acceptance, complete);
}
