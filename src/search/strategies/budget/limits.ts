// The limits on a model's size and latency, and how trials rank under them.

import type { Architecture } from "../../../config/auto-space.js";
import type { Config } from "../../../config/config.js";
import { amountOf } from "../../../config/keys.js";
import type { Direction } from "../../../optimizer/samplers/pareto.js";
import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import { counted, showBytes, showMilliseconds, showNumber } from "../../../util/words.js";
import type { BudgetOutcome } from "../../results/notes.js";
import { detailsOf } from "../../results/notes.js";
import { bestOf } from "../../results/trials.js";

export type BudgetSettings = Pick<Config, "max_size" | "max_latency" | "direction">;

/** A model's size, and its latency as a ratio to the float model's. */
export interface Cost {
  bytes: number;
  ratio: number;
}

export interface Budget {
  /** The limits that the user gave. A model that misses one ends the command with exit code 3. */
  given: Cost;
  /** Those, and the defaults for the ones that the user left out. */
  limits: Cost;
  float: { bytes: number; ms: number };
  plain: Cost;
}

/**
 * What "about as small and as fast as plain int8" allows. Our dynamic models are about a tenth faster than other tools',
 * because layers that share an input quantize it once, so they have more time to spend.
 */
const ABOUT_PLAIN: Record<Architecture, Cost> = {
  matrix: { bytes: 1.03, ratio: 1.15 },
  conv: { bytes: 1.03, ratio: 1.07 },
};
/** A model that runs the float model's own kernels is timed at up to this ratio to it. */
const AS_FAST_AS_FLOAT = 1.02;

export function budgetOf(
  { max_size, max_latency }: BudgetSettings,
  float: Budget["float"],
  plain: Cost,
  architecture: Architecture,
): Budget {
  const given = {
    bytes: max_size === undefined ? Infinity : amountOf(max_size, float.bytes),
    ratio: max_latency === undefined ? Infinity : amountOf(max_latency, float.ms) / float.ms,
  };
  const allowance = ABOUT_PLAIN[architecture];
  const usual = { bytes: allowance.bytes * plain.bytes, ratio: allowance.ratio * plain.ratio };
  const { bytes, ratio } = max_size === undefined && max_latency === undefined ? usual : given;
  const limits = { bytes, ratio: max_latency === undefined ? Math.min(ratio, AS_FAST_AS_FLOAT) : ratio };
  return { given, limits, float, plain };
}

/** By how much of each limit the cost is over it, summed. It is 0 within both. */
export function excessOver(limits: Cost, { bytes, ratio }: Cost): number {
  return Math.max(0, bytes / limits.bytes - 1) + Math.max(0, ratio / limits.ratio - 1);
}

export function costOf(trial: TrialRecord): Cost {
  const { size_bytes = Infinity, latency_ratio = Infinity } = detailsOf(trial);
  return { bytes: size_bytes, ratio: latency_ratio };
}

/** The limits for a model that spares ruinous layers: the default on latency gives way, up to the float model's. */
export function sparingLimits({ given, limits }: Budget): Cost {
  return given.ratio < Infinity ? limits : { ...limits, ratio: AS_FAST_AS_FLOAT };
}

export function limitsFor(budget: Budget, trial: TrialRecord): Cost {
  return detailsOf(trial).spared ? sparingLimits(budget) : budget.limits;
}

/** The best score within the limits. If no model is within them, the user's own limits come first, and then speed. */
export function bestWithin(
  budget: Budget,
  trials: readonly TrialRecord[],
  direction: Direction,
): TrialRecord | undefined {
  const criteria: ((trial: TrialRecord) => Cost)[] = [
    () => budget.given,
    () => ({ bytes: Infinity, ratio: Math.max(AS_FAST_AS_FLOAT, budget.limits.ratio) }),
    (trial) => limitsFor(budget, trial),
  ];
  let closest = trials;
  for (const limitsOf of criteria) {
    const excessOf = (trial: TrialRecord): number => excessOver(limitsOf(trial), costOf(trial));
    const least = Math.min(...closest.map(excessOf));
    // Among models that miss, a difference this small is no reason to take a less faithful one.
    const tolerated = least > 0 ? least + 0.01 : 0;
    closest = closest.filter((trial) => excessOf(trial) <= tolerated);
  }
  return bestOf(closest, direction);
}

function showCost({ bytes, ratio }: Cost, floatMs: number): string {
  const parts = [showBytes(bytes), showMilliseconds(ratio * floatMs)];
  return parts.filter((_, at) => Number.isFinite([bytes, ratio][at])).join(" and ");
}

export function outcomeOf(budget: Budget, winner: TrialRecord, plainTrial: TrialRecord | undefined): BudgetOutcome {
  const { given, float, plain } = budget;
  const limits = limitsFor(budget, winner);
  const { spared } = detailsOf(winner);
  const why = spared ? ` It may be as slow as float, because the quickest kernels ruin "${spared.join('", "')}".` : "";
  const cost = costOf(winner);
  const met = excessOver(given, cost) === 0;
  const hasOwn = Number.isFinite(Math.min(given.bytes, given.ratio));
  const allowed = showCost(hasOwn ? given : limits, float.ms);
  const verdict = !met
    ? `No model was within ${allowed}. The closest, at ${showCost(cost, float.ms)}, is saved.`
    : hasOwn || excessOver(limits, cost) === 0
      ? `This is the most faithful model found within ${allowed}.`
      : `No model was within ${allowed}, so this is the closest.`;
  const against = winner === plainTrial ? "It is plain int8." : `Plain int8 takes ${showCost(plain, float.ms)}.`;
  const scores = [winner, plainTrial].map((trial) => trial && detailsOf(trial));
  const [ours, theirs] = scores.map((details) => details?.value);
  const compared =
    winner !== plainTrial && typeof ours === "number" && typeof theirs === "number"
      ? ` It scores ${showNumber(theirs)} against ${showNumber(ours)}${scores[0]?.samples ? `, on ${counted(scores[0].samples, "sample")}` : ""}.`
      : "";
  const orNull = (limit: number): number | null => (Number.isFinite(limit) ? limit : null);
  return {
    max_size_bytes: orNull(Math.floor(limits.bytes)),
    max_latency_ms: orNull(limits.ratio * float.ms),
    met,
    message: `${verdict}${why} ${against}${compared}`,
    plain: { trial: plainTrial?.number ?? null, size_bytes: plain.bytes, latency_ms: plain.ratio * float.ms },
  };
}
