import { type Distribution, leastSuch, magnitude, type Range } from "../statistics/distribution.js";
import { type Calibrator, type CalibratorOptions, clipTo, leastError } from "./calibrator.js";

/** The range that leaves out these fractions of the values, at its low and its high end. */
export function withoutTails(values: Distribution, below: number, above: number): Range {
  const { count } = values;
  const low = leastSuch(Math.max(0, -values.min), (x) => values.countUpTo(-x) <= wholeValues(below, count));
  const high = leastSuch(Math.max(0, values.max), (x) => count - values.countUpTo(x) <= wholeValues(above, count));
  return { min: below > 0 ? -low : values.min, max: above > 0 ? high : values.max };
}

/** The slack makes 0.01% of 10,000 values one value, whatever floating point thinks. */
const wholeValues = (fraction: number, count: number): number => Math.floor(fraction * count + 1e-6);

function percentileRange(values: Distribution, percentile: number, options: CalibratorOptions): Range {
  const tail = 1 - percentile / 100;
  if (tail <= 0) return values;
  const outside = (x: number): number => values.count - values.countUpTo(x) + values.countUpTo(-x);
  const { min, max } = options.symmetric
    ? clipTo(
        values,
        leastSuch(magnitude(values), (x) => outside(x) <= wholeValues(tail, values.count)),
      )
    : withoutTails(values, tail / 2, tail / 2);
  // A sparse tensor is nothing but tail.
  if (magnitude({ min, max }) < 2 ** -126) return values;
  if (!options.num_bins) return { min, max };
  const width = magnitude(values) / options.num_bins;
  return {
    min: Math.max(values.min, Math.floor(min / width) * width),
    max: Math.min(values.max, Math.ceil(max / width) * width),
  };
}

export const percentile: Calibrator = {
  options: ["percentile", "num_bins"],
  range: (values, options) => percentileRange(values, options.percentile ?? 99.999, options),
};

/** Each tensor takes the candidate percentile with the least error. */
export const layerwisePercentile: Calibrator = {
  options: ["PercentileCandidates", "num_bins"],
  range(values, options, target) {
    const candidates = options.PercentileCandidates ?? [99.99, 99.999, 99.9999];
    return leastError(
      candidates.map((candidate) => percentileRange(values, candidate, options)),
      target,
    );
  },
};
