import { type FloatTensor, floatTensor } from "../../onnx/tensor.js";
import type { FinetuneOptions } from "../config/params.js";
import { type QuantParams, scaleIndices } from "../formats/quant-params.js";
import type { Formula, TensorEngine } from "../linalg/tensor-engine.js";
import type { LinearLayer } from "../ops/linear-layer.js";
import type { Relaxation } from "./reconstruction/adam.js";
import { asMatrix, type Problem, type Residuals, writeDelta } from "./reconstruction/problem.js";

/**
 * AdaQuant (Hubara et al. 2020) trains the float weights themselves, through the rounding as if it were not there, so
 * a weight may move by several codes. The variable is a weight's distance from its nearest code.
 */
export function adaquant({ error }: Problem, { learning_rate }: FinetuneOptions<"adaquant">): Relaxation {
  const moves = (f: Formula, variable: string): string =>
    f.of("Min", f.of("Max", f.of("Round", f.of("Div", variable, "step")), "lowest"), "highest");
  return {
    name: "adaquant",
    start: floatTensor(
      error.data.map((value) => -value),
      error.dims,
    ),
    constants: {},
    warmUp: 0,
    schedule: () => ({ rate: learning_rate }),
    gradient: (f, variable, slope) => slope(writeDelta(f, moves(f, variable))),
    moves,
  };
}

/** Weighs like this many places at which the scale is already right, so that a few cannot move it far. */
const PRIOR_PLACES = 16;
/** An int32 bias was given room for no more than a halving of its scale. */
const LARGEST_CHANGE = 0.25;

/**
 * AdaQuant's step sizes. With the codes chosen, the best factor on a channel's scales is a least-squares fit.
 * Where channels share scales, the whole layer shares one factor.
 */
export async function refitScales(
  engine: TensorEngine,
  {
    layer,
    order,
    quantParams,
    weight,
  }: { layer: LinearLayer; order: Int32Array; quantParams: QuantParams; weight: FloatTensor },
  data: Residuals,
): Promise<Float32Array> {
  const feeds = { ...data, exact: asMatrix(layer, order, layer.weight), tuned: asMatrix(layer, order, weight) };
  const { along, power } = await engine.run("rescale", feeds, (f) => {
    const output = f.of("MatMul", "tuned", "patches");
    const miss = f.of("Sub", "residual", f.of("MatMul", f.of("Sub", "tuned", "exact"), "patches"));
    return { along: f.rowMeans(f.of("Mul", output, miss)), power: f.rowMeans(f.of("Mul", output, output)) };
  });
  const parts = scaleIndices(weight.dims, quantParams);
  const depth = order.length / layer.outputChannels;
  const owners = new Int32Array(quantParams.scales.length);
  order.forEach((index, at) => {
    owners[parts[index]] = Math.floor(at / depth);
  });
  const shared = order.some((index, at) => owners[parts[index]] !== Math.floor(at / depth));
  const total = (values: Float32Array): number => values.reduce((sum, value) => sum + value, 0);
  const pooled = total(along.data) / total(power.data);
  const trust = 1 / (1 + PRIOR_PLACES / data.patches.dims[2]);
  return quantParams.scales.map((scale, part) => {
    const change = trust * (shared ? pooled : along.data[owners[part]] / power.data[owners[part]]);
    return Number.isFinite(change) ? scale * (1 + Math.max(-LARGEST_CHANGE, Math.min(change, LARGEST_CHANGE))) : scale;
  });
}
