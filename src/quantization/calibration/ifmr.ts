import { magnitude } from "../statistics/distribution.js";
import { type Calibrator, leastError } from "./calibrator.js";
import { withoutTails } from "./percentile.js";

/**
 * Input feature map reconstruction, as in Huawei's AMCT: start from a percentile at each end, and try multiples of
 * the upper end (of both, if symmetric) for the least squared error.
 */
export const ifmr: Calibrator = {
  options: ["max_percentile", "min_percentile", "search_range", "search_step"],
  range(values, options, target) {
    const { min_percentile = 0.999999, max_percentile = 0.999999, search_step = 0.01 } = options;
    const [first, last] = options.search_range ?? [0.7, 1.3];
    const trimmed = withoutTails(values, 1 - min_percentile, 1 - max_percentile);
    const { min, max } = magnitude(trimmed) > 0 ? trimmed : values;
    const candidates = Array.from({ length: Math.floor((last - first) / search_step + 1e-9) + 1 }, (_, step) => {
      const factor = first + step * search_step;
      return { min: options.symmetric || max <= 0 ? min * factor : min, max: max * factor };
    });
    return leastError(candidates, target);
  },
};
