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

/** The ratio test may stop a trial after very few samples, so its bar is higher. */
const RATIO_CONFIDENCE = 3;
const MIN_RATIO_SAMPLES = 4;

/** Widens a normal quantile to Student's, by the Cornish–Fisher series (Abramowitz and Stegun, 26.7.5). */
function studentQuantile(z: number, degrees: number): number {
  return z * (1 + (z ** 2 + 1) / (4 * degrees) + (5 * z ** 4 + 16 * z ** 2 + 3) / (96 * degrees ** 2));
}

/**
 * Tests by what factor a trial's errors exceed the incumbent's. Errors vary over orders of magnitude between samples,
 * which swamps their differences. The logarithms of their ratios vary far less, so a clear loser shows at once.
 */
class RatioTest {
  private readonly total: number;
  private seen = 0;
  private count = 0;
  private logSum = 0;
  private logSquares = 0;
  private ours = 0;
  private theirs = 0;
  private hardest = 0;

  /** `errors` holds the incumbent's error on every sample. */
  constructor(private readonly errors: readonly number[]) {
    this.total = errors.reduce((sum, error) => sum + error, 0);
  }

  add(error: number): void {
    const theirs = this.errors[this.seen++];
    this.ours += error;
    this.theirs += theirs;
    this.hardest = Math.max(this.hardest, theirs);
    if (!(error > 0 && theirs > 0)) return;
    const log = Math.log(error / theirs);
    this.count++;
    this.logSum += log;
    this.logSquares += log * log;
  }

  loses(): boolean {
    const { count, logSum, logSquares, errors, hardest } = this;
    if (count < MIN_RATIO_SAMPLES) return false;
    const variance = Math.max(0, logSquares - (logSum * logSum) / count) / (count - 1);
    const margin = studentQuantile(RATIO_CONFIDENCE, count - 1) * Math.sqrt(variance / count);
    const factor = Math.min(Math.exp(logSum / count - margin), this.ours / this.theirs);
    if (factor <= 1 + ROUNDING) return false;
    // The trial may be free of the incumbent's rare large errors, so the factor counts only up to the largest one seen.
    return factor * errors.reduce((sum, error) => sum + Math.min(error, hardest), 0) > this.total * (1 + ROUNDING);
  }
}

/**
 * A paired t-test against the incumbent on the samples seen so far, which come in a fixed random order. The metric is
 * linearised around the incumbent's score (the delta method), so one test serves both means and ratios. A metric that
 * measures an error has a `RatioTest` too.
 */
export class Pruner {
  private readonly means: number[];
  private readonly slopes: number[];
  private readonly differences: number[];
  private readonly sums: number[];
  private readonly ratios?: RatioTest;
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
    const width = this.means.length;
    const errors = Array.from({ length: samples }, (_, at) =>
      metric.error?.([...incumbent.terms.subarray(at * width, (at + 1) * width)]),
    );
    if (incumbent.direction === metric.direction && errors.every((error) => error !== undefined))
      this.ratios = new RatioTest(errors);
  }

  add(terms: readonly number[]): void {
    let gain = 0;
    terms.forEach((term, at) => {
      const difference = term - this.incumbent.terms[this.seen * terms.length + at];
      this.differences[at] += difference;
      this.sums[at] += term;
      gain += difference * this.slopes[at];
    });
    this.ratios?.add(this.metric.error?.(terms) ?? 0);
    this.seen++;
    this.gainSum += gain;
    this.gainSquares += gain * gain;
  }

  /** Whether the remaining samples are very unlikely to make up the trial's deficit so far. */
  shouldPrune(): boolean {
    const { seen, samples, gainSum, gainSquares } = this;
    if (seen >= samples) return false;
    if (this.ratios?.loses()) return true;
    if (seen < MIN_SAMPLES) return false;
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
