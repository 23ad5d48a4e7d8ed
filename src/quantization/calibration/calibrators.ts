// The table of `calibration_method` values. A calibrator chooses the range that a tensor is quantized to.

import { FLOAT8_VALUES } from "../formats/floating-point.js";
import { type Calibrator, clipTo } from "./calibrator.js";
import { entropy } from "./entropy.js";
import { minMse } from "./min-mse.js";
import { ifmr, layerwisePercentile, percentile } from "./percentile.js";

const FLOAT8_RMS = Math.hypot(...FLOAT8_VALUES) / Math.sqrt(FLOAT8_VALUES.length);
const LARGEST_OVER_RMS = Math.max(...FLOAT8_VALUES) / FLOAT8_RMS;

/** ONNX Runtime's method for float8: scales the values to the root mean square of all float8 values. */
const distribution: Calibrator = {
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
  // The same search, with the error measured at the model's output.
  OutputError: minMse,
  IFMR: ifmr,
  Distribution: distribution,
} satisfies Record<string, Calibrator>;

export type CalibrationMethod = keyof typeof CALIBRATORS;
