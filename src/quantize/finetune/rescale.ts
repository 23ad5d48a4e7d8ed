import type { FloatTensor } from "../../onnx/tensor.js";
import { type Grid, scaleIndices } from "../grid.js";
import type { LinearLayer } from "../layer.js";
import type { Kernels } from "./kernels.js";
import { asMatrix, type Residuals } from "./problem.js";

/** Weighs like this many places at which the scale is already right, so that a few cannot move it far. */
const PRIOR_PLACES = 16;
/** An int32 bias was given room for no more than a halving of its scale. */
const LARGEST_CHANGE = 0.25;

/**
 * AdaQuant's step sizes. With the codes chosen, the best factor on a channel's scales is a least-squares fit.
 * Where channels share scales, the whole layer shares one factor.
 */
export async function refitScales(
  kernels: Kernels,
  { layer, order, grid, weight }: { layer: LinearLayer; order: Int32Array; grid: Grid; weight: FloatTensor },
  data: Residuals,
): Promise<Float32Array> {
  const feeds = { ...data, exact: asMatrix(layer, order, layer.weight), tuned: asMatrix(layer, order, weight) };
  const { along, power } = await kernels.run("rescale", feeds, (f) => {
    const output = f.of("MatMul", "tuned", "patches");
    const miss = f.of("Sub", "residual", f.of("MatMul", f.of("Sub", "tuned", "exact"), "patches"));
    return { along: f.rowMeans(f.of("Mul", output, miss)), power: f.rowMeans(f.of("Mul", output, output)) };
  });
  const parts = scaleIndices(weight.dims, grid);
  const depth = order.length / layer.outputChannels;
  const owners = new Int32Array(grid.scales.length);
  order.forEach((index, at) => {
    owners[parts[index]] = Math.floor(at / depth);
  });
  const shared = order.some((index, at) => owners[parts[index]] !== Math.floor(at / depth));
  const total = (values: Float32Array): number => values.reduce((sum, value) => sum + value, 0);
  const pooled = total(along.data) / total(power.data);
  const trust = 1 / (1 + PRIOR_PLACES / data.patches.dims[2]);
  return grid.scales.map((scale, part) => {
    const change = trust * (shared ? pooled : along.data[owners[part]] / power.data[owners[part]]);
    return Number.isFinite(change) ? scale * (1 + Math.max(-LARGEST_CHANGE, Math.min(change, LARGEST_CHANGE))) : scale;
  });
}
