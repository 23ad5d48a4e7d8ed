import type { Calibrator } from "./calibrator.js";
import { distribution } from "./distribution.js";
import { entropy } from "./entropy.js";
import { ifmr } from "./ifmr.js";
import { minMse } from "./min-mse.js";
import { layerwisePercentile, percentile } from "./percentile.js";

export const CALIBRATORS = {
  MinMax: { options: [], range: (values) => values },
  Percentile: percentile,
  LayerwisePercentile: layerwisePercentile,
  Entropy: entropy,
  MinMSE: minMse,
  IFMR: ifmr,
  Distribution: distribution,
} satisfies Record<string, Calibrator>;

export type CalibrationMethod = keyof typeof CALIBRATORS;
