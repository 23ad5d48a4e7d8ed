// A goal's bound on the score, and the statistical margin by which a model must clear it to hold on new data.

import type { Config } from "../../../config/config.js";
import type { Metric } from "../../../evaluation/metrics/metric.js";
import { isRate, METRICS, type MetricName } from "../../../evaluation/metrics/metrics.js";
import { columnMeans, metricGradient } from "../../../evaluation/pruner.js";
import type { Direction } from "../../../optimizer/samplers/pareto.js";
import { InputError } from "../../../util/errors.js";
import type { Measures } from "../../results/notes.js";

/** The bound on the score that `max_drop` or `target_value` sets, and the cost to minimise within it. */
export interface Goal {
  optimize: "size" | "latency";
  direction: Direction;
  /** The worst score that is good enough. */
  bound: number;
  /** The float model's score, where it has a finite one. */
  float: number | null;
  /** Whether the bound is a drop from the float score. If so, only samples where the two differ add uncertainty. */
  relative: boolean;
}

type GoalSettings = Pick<Config, "max_drop" | "target_value" | "direction" | "optimize" | "place">;

export function goalOf(config: GoalSettings, { value: float }: Measures): Goal {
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

/** Returns by how much a score clears the bound, which is negative if it misses. */
export function slackOf({ direction, bound }: Goal, value: number): number {
  const slack = direction === "maximize" ? value - bound : bound - value;
  // Ignore floating-point error, so that a score of 0.91 meets a bound of 0.92 − 0.01.
  return Math.abs(slack) <= 1e-12 * Math.abs(bound) ? 0 : slack;
}

/** The normal quantile for a one-sided 95% bound, and so for a two-sided 90% interval. */
const Z = 1.645;
/** With fewer samples than this, a mean is too far from normally distributed for the interval to be trusted. */
const MIN_SAMPLES = 30;

/** The float model's per-sample terms of a metric. `floatTerms` has the shape [samples, terms per sample]. */
export interface FloatSamples {
  metric: MetricName;
  samples: number;
  floatTerms: Float64Array;
}

/**
 * Returns half the width of the confidence interval of a model's score, from its per-sample terms. The metric is
 * linearised (the delta method), and for a drop each sample is paired with the float model's. A rate's interval is
 * widened like Wilson's (1927) score interval, because a few observed errors say little about the true error rate.
 */
export function marginOf(
  { metric: name, samples, floatTerms }: FloatSamples,
  relative: boolean,
  terms: Float64Array,
): number {
  const metric: Metric = METRICS[name];
  const width = terms.length / samples;
  const slopes = metricGradient(metric, columnMeans(terms, width));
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

/** Returns how many samples make the margin small enough for a model to pass, or Infinity if no number does. */
export function samplesNeeded({ metric, samples, floatTerms }: FloatSamples, goal: Goal): number {
  if (!isRate(metric) || goal.float === null) return MIN_SAMPLES;
  const slack = slackOf(goal, goal.float);
  if (slack <= 0) return Infinity;
  // The rule of three: n samples without a miss only show that the rate of misses is below 3 ÷ n.
  const forDrop = Math.max(MIN_SAMPLES, Math.ceil(3 / slack - 1e-6));
  if (goal.relative) return forDrop;
  // A bound on the score itself must leave room for the float model's own uncertainty.
  const own = marginOf({ metric, samples, floatTerms }, false, floatTerms);
  return Math.max(forDrop, Number.isFinite(own) ? Math.ceil(samples * (own / slack) ** 2) : 0);
}
