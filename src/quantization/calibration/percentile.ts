// Calibrators that clip outliers at a percentile of the values.

import { bisectThreshold, type Distribution, magnitude, type Range } from "../statistics/distribution.js";
import { type Calibrator, type CalibratorOptions, clipTo, leastError } from "./calibrator.js";

const PERCENTILE = { percentile: 99.999 };
const LAYERWISE = { PercentileCandidates: [99.99, 99.999, 99.9999] };
const IFMR = {
  min_percentile: 0.999999,
  max_percentile: 0.999999,
  search_step: 0.01,
  search_range: [0.7, 1.3] as [number, number],
};

export const percentile: Calibrator = {
  options: ["percentile", "num_bins"],
  defaults: PERCENTILE,
  range: (values, options) => percentileRange(values, options.percentile ?? PERCENTILE.percentile, options),
};

/** Chooses for each tensor the candidate percentile with the least squared error. */
export const layerwisePercentile: Calibrator = {
  options: ["PercentileCandidates", "num_bins"],
  defaults: LAYERWISE,
  range(values, options, target) {
    const candidates = options.PercentileCandidates ?? LAYERWISE.PercentileCandidates;
    const ranges = candidates.map((candidate) => percentileRange(values, candidate, options));
    return leastError(ranges, target);
  },
};

/**
 * Input feature map reconstruction, as in Huawei's AMCT: start from a percentile at each end, and try multiples of
 * the upper end (of both, if symmetric) for the least squared error.
 */
export const ifmr: Calibrator = {
  options: ["max_percentile", "min_percentile", "search_range", "search_step"],
  defaults: IFMR,
  range(values, options, target) {
    const { min_percentile = IFMR.min_percentile, max_percentile = IFMR.max_percentile } = options;
    const { search_step = IFMR.search_step, search_range: [first, last] = IFMR.search_range } = options;
    const trimmed = withoutTails(values, 1 - min_percentile, 1 - max_percentile);
    const { min, max } = magnitude(trimmed) > 0 ? trimmed : values;
    const candidates = Array.from({ length: Math.floor((last - first) / search_step + 1e-9) + 1 }, (_, step) => {
      const factor = first + step * search_step;
      return { min: options.symmetric || max <= 0 ? min * factor : min, max: max * factor };
    });
    return leastError(candidates, target);
  },
};

/** The range that leaves out these fractions of the values, at its low and its high end. */
function withoutTails(values: Distribution, below: number, above: number): Range {
  const { count } = values;
  const low = bisectThreshold(Math.max(0, -values.min), (x) => values.countUpTo(-x) <= wholeValues(below, count));
  const high = bisectThreshold(
    Math.max(0, values.max),
    (x) => count - values.countUpTo(x) <= wholeValues(above, count),
  );
  return { min: below > 0 ? -low : values.min, max: above > 0 ? high : values.max };
}

/** Converts a fraction to a count. The 1e-6 keeps rounding error from turning 0.01% of 10,000 values into none. */
const wholeValues = (fraction: number, count: number): number => Math.floor(fraction * count + 1e-6);

function percentileRange(values: Distribution, percentile: number, options: CalibratorOptions): Range {
  const tail = 1 - percentile / 100;
  if (tail <= 0) return values;
  const outside = (x: number): number => values.count - values.countUpTo(x) + values.countUpTo(-x);
  const clipsFewEnough = (x: number): boolean => outside(x) <= wholeValues(tail, values.count);
  const { min, max } = options.symmetric
    ? clipTo(values, bisectThreshold(magnitude(values), clipsFewEnough))
    : withoutTails(values, tail / 2, tail / 2);
  // In a sparse tensor every non-zero value may lie in the tail, so keep the full range.
  if (magnitude({ min, max }) < 2 ** -126) return values;
  if (!options.num_bins) return { min, max };
  const width = magnitude(values) / options.num_bins;
  return {
    min: Math.max(values.min, Math.floor(min / width) * width),
    max: Math.min(values.max, Math.ceil(max / width) * width),
  };
}
