import type { Metric } from "../../evaluate/metrics/metric.js";
import { METRICS, type MetricName } from "../../evaluate/metrics/metrics.js";
import { columnMeans, slopesOf } from "../../evaluate/pruning.js";
import { type Goal, slackOf } from "./goal.js";

/** Each end of the interval holds with 95% confidence, which makes it a 90% interval. */
const Z = 1.645;
/** Below this, a mean is too far from normal for the interval to be trusted. */
const FEWEST_SAMPLES = 30;

/** Metrics that count hits. They move in steps, so a small sample can flatter a model a great deal. */
export function isRate(metric: MetricName): boolean {
  return metric === "accuracy" || metric === "top5" || metric === "agreement";
}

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
