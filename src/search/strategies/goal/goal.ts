import type { Config } from "../../../config/config.js";
import type { Metric } from "../../../evaluation/metrics/metric.js";
import { isRate, METRICS, type MetricName } from "../../../evaluation/metrics/metrics.js";
import { columnMeans, slopesOf } from "../../../evaluation/pruner.js";
import type { Direction } from "../../../optimizer/samplers/pareto.js";
import { InputError } from "../../../util/errors.js";
import type { Measures } from "../../results/notes.js";

/** `max_drop` or `target_value`, as a bound on the score. */
export interface Goal {
  optimize: "size" | "latency";
  direction: Direction;
  /** The worst score that is good enough. */
  bound: number;
  /** The float model's score, where it has a finite one. */
  float: number | null;
  /** The bound is a distance from the float model, so the luck of the samples counts only where the two differ. */
  relative: boolean;
}

export function goalOf(config: Config, { value: float }: Measures): Goal {
  const { max_drop, target_value, direction, optimize = "size" } = config;
  const common = { optimize, direction, float };
  if (max_drop === undefined) return { ...common, bound: target_value as number, relative: false };
  if (float === null) {
    throw new InputError(
      `${config.place("max_drop")}: the evaluator gave the float model no score, so there is no drop to measure. ` +
        "Fix the evaluator, or bound the score itself with target_value (--target).",
    );
  }
  const drop = typeof max_drop === "number" ? max_drop : (Number.parseFloat(max_drop) / 100) * Math.abs(float);
  return { ...common, bound: direction === "maximize" ? float - drop : float + drop, relative: true };
}

/** By how much a score clears the bound. Negative if it misses. */
export function slackOf({ direction, bound }: Goal, value: number): number {
  const slack = direction === "maximize" ? value - bound : bound - value;
  // 0.92 − 0.01 must admit 0.91.
  return Math.abs(slack) <= 1e-12 * Math.abs(bound) ? 0 : slack;
}

/** Each end of the interval holds with 95% confidence, which makes it a 90% interval. */
const Z = 1.645;
/** Below this, a mean is too far from normal for the interval to be trusted. */
const FEWEST_SAMPLES = 30;

/** The float model's terms of a metric, sample by sample: [samples, width]. */
export interface Evidence {
  metric: MetricName;
  samples: number;
  floatTerms: Float64Array;
}

/**
 * Half the width of the interval around a model's score, given its terms. The metric is linearised (the delta
 * method); for a drop, each sample is paired with the float model's. For a rate it is widened as Wilson's (1927)
 * score interval is, since few misses so far say little about how many there will be.
 */
export function marginOf(
  { metric: name, samples, floatTerms }: Evidence,
  relative: boolean,
  terms: Float64Array,
): number {
  const metric: Metric = METRICS[name];
  const width = terms.length / samples;
  const slopes = slopesOf(metric, columnMeans(terms, width));
  const effects = Array.from({ length: samples }, (_, sample) =>
    slopes.reduce((sum, slope, column) => {
      const at = sample * width + column;
      return sum + slope * (terms[at] - (relative ? floatTerms[at] : 0));
    }, 0),
  );
  const [centre] = columnMeans(effects, 1);
  const squares = effects.reduce((sum, effect) => sum + (effect - centre) ** 2, 0);
  if (isRate(name)) return (Z * Math.sqrt(squares + (Z * Z) / 4) + (Z * Z) / 2) / samples;
  return Z * Math.sqrt(squares / (samples * (samples - 1)));
}

/** How many samples it takes before a margin leaves any model a fair chance. Infinity if no number would. */
export function samplesNeeded({ metric, samples, floatTerms }: Evidence, goal: Goal): number {
  if (!isRate(metric) || goal.float === null) return FEWEST_SAMPLES;
  const slack = slackOf(goal, goal.float);
  if (slack <= 0) return Infinity;
  // The rule of three: n samples without a miss only show that the rate of misses is below 3 ÷ n.
  const forDrop = Math.max(FEWEST_SAMPLES, Math.ceil(3 / slack - 1e-6));
  if (goal.relative) return forDrop;
  // A bound on the score itself must leave room for the float model's own uncertainty.
  const own = marginOf({ metric, samples, floatTerms }, false, floatTerms);
  return Math.max(forDrop, Number.isFinite(own) ? Math.ceil(samples * (own / slack) ** 2) : 0);
}
