// Stops a trial's evaluation early once it is very unlikely to beat the best trial so far, the incumbent.
import type { Metric } from "./metrics/metric.js";

/** The best trial so far, as each sample's terms of the metric: [samples, width]. */
export interface Incumbent {
  terms: Float64Array;
  direction: Metric["direction"];
}

/** A trial must trail by this many standard errors. The bar is high because the test repeats after every batch. */
const CONFIDENCE = 2.5;
const MIN_SAMPLES = 16;
/** A relative gap above this is more than rounding error. */
const ROUNDING = 1e-9;

export function columnMeans(terms: ArrayLike<number>, width: number): number[] {
  const means = new Array<number>(width).fill(0);
  for (let at = 0; at < terms.length; at++) means[at % width] += terms[at];
  return means.map((sum) => (sum * width) / terms.length);
}

/** The metric's partial derivative with respect to each of its terms at `means`, by finite differences. */
export function metricGradient(metric: Metric, means: readonly number[]): number[] {
  return means.map((value, at) => {
    // A metric in decibels has no derivative at zero noise.
    if (metric.unbounded && value === 0) return 0;
    const step = Math.abs(value) * 1e-6 || 1e-12;
    return (metric.value(means.with(at, value + step)) - metric.value(means)) / step;
  });
}

/**
 * A paired t-test against the incumbent on the samples seen so far, which come in a fixed random order. The metric is
 * linearised around the incumbent's score (the delta method), so one test serves both means and ratios.
 */
export class Pruner {
  private readonly means: number[];
  private readonly slopes: number[];
  private readonly differences: number[];
  private readonly sums: number[];
  private seen = 0;
  private gainSum = 0;
  private gainSquares = 0;

  constructor(
    private readonly metric: Metric,
    private readonly incumbent: Incumbent,
    private readonly samples: number,
  ) {
    this.means = columnMeans(incumbent.terms, incumbent.terms.length / samples);
    this.slopes = metricGradient(metric, this.means).map((slope) =>
      incumbent.direction === "maximize" ? slope : -slope,
    );
    this.differences = this.means.map(() => 0);
    this.sums = this.means.map(() => 0);
  }

  add(terms: readonly number[]): void {
    let gain = 0;
    terms.forEach((term, at) => {
      const difference = term - this.incumbent.terms[this.seen * terms.length + at];
      this.differences[at] += difference;
      this.sums[at] += term;
      gain += difference * this.slopes[at];
    });
    this.seen++;
    this.gainSum += gain;
    this.gainSquares += gain * gain;
  }

  /** Whether the remaining samples are very unlikely to make up the trial's deficit so far. */
  shouldPrune(): boolean {
    const { seen, samples, gainSum, gainSquares } = this;
    if (seen < MIN_SAMPLES || seen >= samples) return false;
    if (this.cannotCatchUp()) return true;
    const variance = Math.max(0, gainSquares - (gainSum * gainSum) / seen) / (seen - 1);
    // The finite population correction shrinks the error to zero at the end of the data.
    const error = Math.sqrt((variance / seen) * (1 - seen / samples));
    return gainSum / seen + CONFIDENCE * error < 0;
  }

  /** Estimates the score on all the data: the incumbent's, shifted by the mean differences seen so far. */
  estimate(): number {
    return this.metric.value(this.means.map((value, at) => value + this.differences[at] / this.seen));
  }

  /** Whether the trial loses even if all remaining samples are perfect. A t-test misses a single huge error. */
  private cannotCatchUp(): boolean {
    const { metric, means, sums, samples, seen, incumbent } = this;
    if (!metric.flawless || incumbent.direction !== metric.direction) return false;
    const unseenMeans = means.map((mean, at) => (mean * samples - sums[at] + this.differences[at]) / (samples - seen));
    const rest = metric.flawless(unseenMeans);
    const atBest = metric.value(sums.map((sum, at) => (sum + rest[at] * (samples - seen)) / samples));
    const toBeat = metric.value(means);
    return (incumbent.direction === "maximize" ? toBeat - atBest : atBest - toBeat) > ROUNDING * Math.abs(toBeat);
  }
}
