import { roundHalfEven } from "../../util/math.js";
import { extremesOf, type Histogram, nearEdge } from "./histogram.js";

export interface Range {
  min: number;
  max: number;
}

/** What calibrators know about a tensor, or about one channel or group of it. */
export interface Distribution extends Range {
  readonly count: number;
  /** Returns the number of values that are at most `value`. */
  countUpTo(value: number): number;
  /** The total squared error of rounding to multiples of `step`, saturating at `low` and `high`. */
  roundingError(step: number, low: number, high: number): number;
  /** Returns the sum of `term` over all values. */
  sum(term: (value: number) => number): number;
}

/** The first index in [0, length) for which `isPast` holds, or `length`. */
function bisect(length: number, isPast: (index: number) => boolean): number {
  let [low, high] = [0, length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (isPast(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** A distribution that keeps every value. It is for weights, where a channel has too few values for a histogram. */
export class ExactDistribution implements Distribution {
  readonly min: number;
  readonly max: number;
  readonly count: number;
  private sorted?: Float32Array;

  constructor(private readonly values: Float32Array) {
    ({ min: this.min, max: this.max } = extremesOf(values));
    this.count = values.length;
  }

  countUpTo(value: number): number {
    this.sorted ??= this.values.toSorted();
    const { sorted } = this;
    return bisect(sorted.length, (index) => sorted[index] > value);
  }

  roundingError(step: number, low: number, high: number): number {
    const { values } = this;
    const inverse = 1 / step;
    let total = 0;
    for (let at = 0; at < values.length; at++) {
      const value = values[at];
      let rounded = roundHalfEven(value * inverse) * step;
      if (rounded > high) rounded = high;
      else if (rounded < low) rounded = low;
      total += (value - rounded) * (value - rounded);
    }
    return total;
  }

  sum(term: (value: number) => number): number {
    return this.values.reduce((total, value) => total + term(value), 0);
  }
}

/** A histogram with prefix sums of 1, x and x², so that counts and rounding errors take logarithmic time. */
export class BinnedDistribution implements Distribution {
  readonly min: number;
  readonly max: number;
  readonly count: number;
  /** The sum of the squared values. */
  readonly energy: number;
  private readonly lows: Float64Array;
  private readonly highs: Float64Array;
  /** The prefix sums of 1, x and x², of shape [3][bins + 1]. */
  private readonly prefixSums: Float64Array[];

  /** Values outside `window` count as lying on its edge. */
  constructor(histogram: Histogram, window: Range = histogram) {
    const { keys, counts } = histogram;
    const clamp = (value: number, { min, max }: Range): number => Math.max(min, Math.min(value, max));
    this.min = keys.length ? clamp(histogram.min, window) : 0;
    this.max = keys.length ? clamp(histogram.max, window) : 0;
    this.lows = new Float64Array(keys.length);
    this.highs = new Float64Array(keys.length);
    this.prefixSums = [0, 1, 2].map(() => new Float64Array(keys.length + 1));
    const [ones, firsts, seconds] = this.prefixSums;
    for (let bin = 0; bin < keys.length; bin++) {
      const near = clamp(nearEdge(keys[bin]), this);
      const far = keys[bin] === 0 ? near : clamp(nearEdge(keys[bin] + 1), this);
      this.lows[bin] = Math.min(near, far);
      this.highs[bin] = Math.max(near, far);
      const centre = (near + far) / 2;
      ones[bin + 1] = ones[bin] + counts[bin];
      firsts[bin + 1] = firsts[bin] + counts[bin] * centre;
      seconds[bin + 1] = seconds[bin] + counts[bin] * centre * centre;
    }
    this.count = ones[keys.length];
    this.energy = seconds[keys.length];
  }

  countUpTo(value: number): number {
    const { lows, highs } = this;
    const [ones] = this.prefixSums;
    const bin = bisect(highs.length, (index) => highs[index] > value);
    if (bin === highs.length || value <= lows[bin]) return ones[bin];
    return ones[bin] + ((ones[bin + 1] - ones[bin]) * (value - lows[bin])) / (highs[bin] - lows[bin]);
  }

  /** Clipped values and those that round to zero are counted exactly; the rest add uniform noise, step²/12. */
  roundingError(step: number, low: number, high: number): number {
    const edges = [low, Math.max(low, -step / 2), Math.min(high, step / 2), high];
    const [a, b, c, d] = edges.map((edge) => this.binsBelow(edge));
    const [ones] = this.prefixSums;
    const noise = ((ones[b] - ones[a] + ones[d] - ones[c]) * step * step) / 12;
    return noise + this.squares(0, a, low) + this.squares(b, c, 0) + this.squares(d, this.lows.length, high);
  }

  sum(term: (value: number) => number): number {
    const [ones] = this.prefixSums;
    let total = 0;
    for (let bin = 0; bin < this.lows.length; bin++) {
      total += (ones[bin + 1] - ones[bin]) * term((this.lows[bin] + this.highs[bin]) / 2);
    }
    return total;
  }

  private binsBelow(value: number): number {
    return bisect(this.lows.length, (bin) => this.lows[bin] + this.highs[bin] >= 2 * value);
  }

  /** Returns Σ (x − about)² over the bins [from, to). */
  private squares(from: number, to: number, about: number): number {
    const [n, x, xx] = this.prefixSums.map((running) => running[to] - running[from]);
    return Math.max(0, xx - 2 * about * x + about * about * n);
  }
}

export function union(ranges: readonly Range[]): Range {
  return { min: Math.min(...ranges.map(({ min }) => min)), max: Math.max(...ranges.map(({ max }) => max)) };
}

export function magnitude({ min, max }: Range): number {
  return Math.max(-min, max, 0);
}

/** Returns the least x in [0, limit] for which `holds` is true. It must stay true for every larger x. */
export function bisectThreshold(limit: number, holds: (x: number) => boolean): number {
  let [low, high] = [0, limit];
  if (holds(low)) return low;
  // 200 halvings are enough to start from the largest float32 and still resolve an ordinary value.
  for (let step = 0; step < 200 && high - low > high * 1e-7; step++) {
    const middle = (low + high) / 2;
    if (holds(middle)) high = middle;
    else low = middle;
  }
  return high;
}
