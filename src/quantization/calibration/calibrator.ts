import type { Distribution, Range } from "../statistics/distribution.js";

/** The keys of `activation_params` and `weight_params` that calibrators read. */
export interface CalibratorOptions {
  symmetric: boolean;
  percentile?: number;
  PercentileCandidates?: number[];
  num_bins?: number;
  max_percentile?: number;
  min_percentile?: number;
  search_range?: [number, number];
  search_step?: number;
}

/** The format that a range is being chosen for. */
export interface CalibrationTarget {
  /** The number of quantization levels in the format. */
  levels: number;
  /** Returns the total squared error of quantizing the values with this range. */
  error(range: Range): number;
}

export interface Calibrator {
  /** The options that the calibrator reads, apart from `symmetric`. */
  options: readonly (keyof CalibratorOptions)[];
  /** The values that it uses for options that are left out. */
  defaults?: Partial<CalibratorOptions>;
  range(values: Distribution, options: CalibratorOptions, target: CalibrationTarget): Range;
}

/** Returns the candidate range with the least error. The first one wins a tie. */
export function leastError(candidates: readonly Range[], target: CalibrationTarget): Range {
  let best = candidates[0];
  let least = Infinity;
  for (const candidate of candidates) {
    const error = target.error(candidate);
    if (error < least) [best, least] = [candidate, error];
  }
  return best;
}

export function clipTo(values: Range, threshold: number): Range {
  return { min: Math.max(values.min, -threshold), max: Math.min(values.max, threshold) };
}
