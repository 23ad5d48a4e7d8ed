import { FLOAT8_VALUES } from "../formats/floating-point.js";
import { type Calibrator, clipTo } from "./calibrator.js";
import { entropy } from "./entropy.js";
import { ifmr } from "./ifmr.js";
import { minMse } from "./min-mse.js";
import { layerwisePercentile, percentile } from "./percentile.js";

const FLOAT8_RMS = Math.hypot(...FLOAT8_VALUES) / Math.sqrt(FLOAT8_VALUES.length);
const LARGEST_OVER_RMS = Math.max(...FLOAT8_VALUES) / FLOAT8_RMS;

/** ONNX Runtime's rule for float8: scale so that the values spread as widely as float8's own values do. */
export const distribution: Calibrator = {
  options: [],
  range(values) {
    const rms = Math.sqrt(values.sum((value) => value * value) / Math.max(1, values.count));
    return clipTo(values, rms * LARGEST_OVER_RMS);
  },
};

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
