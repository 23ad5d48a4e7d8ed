import type { Dataset } from "../../data/core/dataset.js";
import { elementCount } from "../../onnx/tensor.js";
import type { Network } from "../ops/network.js";
import type { GradientOptions } from "./output-gradients.js";

/** A backward pass holds every activation of its batch in memory. */
export const GRADIENT_BATCH = 1;

/** Gradients cost about three passes, so the more weights a model has, the fewer samples it gets. */
const SAMPLES = { min: 16, max: 64, timesWeights: 2 ** 26 };

/** The first or the last batches of the calibration data, as many as calibration takes gradients on. */
export function fewSamples({ layers }: Network, data: Dataset, end: "first" | "last"): GradientOptions["data"] {
  const weights = [...layers.values()].reduce((sum, { weight }) => sum + elementCount(weight.dims), 0);
  const samples = Math.max(SAMPLES.min, Math.min(SAMPLES.timesWeights / weights, SAMPLES.max));
  const batchCount = Math.min(data.batchCount, Math.ceil((samples * data.batchCount) / data.samples));
  const skipped = end === "first" ? 0 : data.batchCount - batchCount;
  return { batchCount, batch: (index) => data.batch(skipped + index) };
}
