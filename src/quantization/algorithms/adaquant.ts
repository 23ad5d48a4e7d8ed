// AdaQuant (Hubara et al. 2020) trains the float weights [groups, outputs, depth] through the rounding, with a
// straight-through estimator. Unlike in AdaRound, a weight may move by several codes.

import type { FloatTensor } from "../../onnx/tensor.js";
import type { FinetuneOptions } from "../config/params.js";
import { type QuantParams, scaleIndices } from "../formats/quant-params.js";
import type { Formula, TensorEngine } from "../linalg/matrix.js";
import type { LinearLayer } from "../ops/linear-layer.js";
import type { Relaxation } from "./reconstruction/adam.js";
import { asMatrix, type Problem, type Residuals, writeDelta } from "./reconstruction/problem.js";

/** The variable is each weight's distance from the value of its nearest code. */
export function adaquant({ error }: Problem, { learning_rate }: FinetuneOptions<"adaquant">): Relaxation {
  const offsets = (f: Formula, variable: string): string =>
    f.of("Min", f.of("Max", f.of("Round", f.of("Div", variable, "step")), "lowest"), "highest");
  return {
    name: "adaquant",
    start: { ...error, data: error.data.map((value) => -value) },
    constants: {},
    warmUp: 0,
    schedule: () => ({ rate: learning_rate }),
    gradient: (f, variable, lossGradient) => lossGradient(writeDelta(f, offsets(f, variable))),
    offsets,
  };
}

/** A prior that the scale is already right, worth this many rows. It keeps a few rows from moving a scale far. */
const PRIOR_ROWS = 16;
/** A scale changes by at most this fraction, because an int32 bias only has headroom for a halving of its scale. */
const MAX_CHANGE = 0.25;

type TunedLayer = { layer: LinearLayer; order: Int32Array; quantParams: QuantParams; weight: FloatTensor };

/**
 * Refits the scales (the paper's step sizes). With the codes fixed, the best factor on a channel's scales is a
 * least-squares fit. If channels share scales, the whole layer gets one factor.
 */
export async function refitScales(
  engine: TensorEngine,
  { layer, order, quantParams, weight }: TunedLayer,
  data: Residuals,
): Promise<Float32Array> {
  const feeds = { ...data, exact: asMatrix(layer, order, layer.weight), tuned: asMatrix(layer, order, weight) };
  const { correlation, power } = await engine.run("rescale", feeds, (f) => {
    const output = f.of("MatMul", "tuned", "patches");
    const outputError = f.of("Sub", "residual", f.of("MatMul", f.of("Sub", "tuned", "exact"), "patches"));
    return {
      correlation: f.rowMeans(f.of("Mul", output, outputError)),
      power: f.rowMeans(f.of("Mul", output, output)),
    };
  });
  const scaleOf = scaleIndices(weight.dims, quantParams);
  const depth = order.length / layer.outputChannels;
  const channelOf = new Int32Array(quantParams.scales.length);
  order.forEach((index, at) => {
    channelOf[scaleOf[index]] = Math.floor(at / depth);
  });
  const shared = order.some((index, at) => channelOf[scaleOf[index]] !== Math.floor(at / depth));
  const total = (values: Float32Array): number => values.reduce((sum, value) => sum + value, 0);
  const pooled = total(correlation.data) / total(power.data);
  const shrinkage = 1 / (1 + PRIOR_ROWS / data.patches.dims[2]);
  return quantParams.scales.map((scale, index) => {
    const change = shrinkage * (shared ? pooled : correlation.data[channelOf[index]] / power.data[channelOf[index]]);
    return Number.isFinite(change) ? scale * (1 + Math.max(-MAX_CHANGE, Math.min(change, MAX_CHANGE))) : scale;
  });
}
