import { magnitude, type Range } from "../statistics/distribution.js";
import { type CalibrationTarget, type Calibrator, clipTo } from "./calibrator.js";

const COARSE = 0.92;
const FINE_STEPS = [-3, -2, -1, 1, 2, 3].map((step) => COARSE ** (step / 4));
/** The error is bumpy, with few values or power-of-two scales: walk on until it is clearly past its lowest. */
const GIVE_UP = 3;
const MOST_STEPS = 100;

/** The factor in (0, 1] whose range has the least error: down in coarse steps, then fine ones around the best. */
function bestShrink(rangeAt: (factor: number) => Range, target: CalibrationTarget): Range {
  let best = 1;
  let least = target.error(rangeAt(1));
  const attempt = (factor: number): number => {
    const error = target.error(rangeAt(factor));
    if (error < least) [best, least] = [factor, error];
    return error;
  };
  for (let step = 1; step < MOST_STEPS; step++) if (attempt(COARSE ** step) >= GIVE_UP * least) break;
  const centre = best;
  for (const step of FINE_STEPS) if (centre * step < 1) attempt(centre * step);
  return rangeAt(best);
}

/** The range with the least squared error (Sung et al. 2015). An asymmetric range moves one end at a time. */
export const minMse: Calibrator = {
  options: [],
  range(values, { symmetric }, target) {
    const both = bestShrink((factor) => clipTo(values, magnitude(values) * factor), target);
    if (symmetric || values.min >= 0 || values.max <= 0) return both;
    const { min } = bestShrink((factor) => ({ min: values.min * factor, max: both.max }), target);
    return bestShrink((factor) => ({ min, max: values.max * factor }), target);
  },
};
