import { magnitude, type Range } from "../statistics/distribution.js";
import { type CalibrationTarget, type Calibrator, clipTo } from "./calibrator.js";

const COARSE_STEP = 0.92;
const FINE_STEPS = [-3, -2, -1, 1, 2, 3].map((step) => COARSE_STEP ** (step / 4));
/** Few values or power-of-two scales cause local minima, so the search goes on to this multiple of the least error. */
const STOP_RATIO = 3;
const MAX_STEPS = 100;

/** Minimises the squared error (Sung et al. 2015). The ends of an asymmetric range are searched one at a time. */
export const minMse: Calibrator = {
  options: [],
  range(values, { symmetric }, target) {
    const both = bestShrink((factor) => clipTo(values, magnitude(values) * factor), target);
    if (symmetric || values.min >= 0 || values.max <= 0) return both;
    const { min } = bestShrink((factor) => ({ min: values.min * factor, max: both.max }), target);
    return bestShrink((factor) => ({ min, max: values.max * factor }), target);
  },
};

/** Shrinks a range by the factor in (0, 1] with the least error: coarse steps first, then fine ones near the best. */
function bestShrink(rangeAt: (factor: number) => Range, target: CalibrationTarget): Range {
  let best = 1;
  let least = target.error(rangeAt(1));
  const attempt = (factor: number): number => {
    const error = target.error(rangeAt(factor));
    if (error < least) [best, least] = [factor, error];
    return error;
  };
  for (let step = 1; step < MAX_STEPS; step++) if (attempt(COARSE_STEP ** step) >= STOP_RATIO * least) break;
  const centre = best;
  for (const step of FINE_STEPS) if (centre * step < 1) attempt(centre * step);
  return rangeAt(best);
}
