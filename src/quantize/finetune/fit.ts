import type { FloatTensor } from "../../onnx/tensor.js";
import { dequantize, type Grid, quantize } from "../grid.js";
import type { LinearLayer } from "../layer.js";
import { limitPairs } from "../overflow.js";
import { adaquant } from "./adaquant.js";
import { adaround } from "./adaround.js";
import { descend } from "./descent.js";
import { matrixDims, matrixOrder } from "./geometry.js";
import { gptq } from "./gptq.js";
import type { Kernels } from "./kernels.js";
import { block, columnsOf, type Matrix, setBlock, spansOf, subtractFromRows, zeros } from "./matrix.js";
import { DEFAULT_DAMPING, type Finetune } from "./options.js";
import {
  asMatrix,
  type Choices,
  choicesOf,
  type Problem,
  poseProblem,
  type Residuals,
  type Workbench,
  writeDelta,
} from "./problem.js";
import { refitScales } from "./rescale.js";
import type { Sample } from "./sample.js";
import { shrinkToSignal } from "./shrink.js";

export interface Tuned {
  codes?: Int32Array;
  scales?: Float32Array;
  bias?: Float32Array;
}

export interface Rounding {
  grid: Grid;
  /** See `overflowPartners`. */
  partners?: Int32Array;
  /** The scales must stay as they are, as powers of two must. */
  fixedScales?: boolean;
}

export interface LayerJob {
  layer: LinearLayer;
  /** The layer's weights, rounded to nearest. */
  rounded: FloatTensor;
  /** Absent if only the bias is to be fitted. */
  tuning?: Rounding & { finetune: Finetune };
  fitsBias: boolean;
}

/** Deeper layers are solved a slab of inputs at a time, so that time and memory grow with the depth, not its square. */
const SLABS = { gptq: 576, adaround: 256, adaquant: 256 };

function solve(problem: Problem, { method, options }: Finetune, bench: Workbench): Promise<Matrix> {
  if (method === "gptq") return gptq(problem, options, bench);
  const relaxation = method === "adaround" ? adaround(problem, options) : adaquant(problem, options);
  return descend(problem, relaxation, options, bench);
}

/** [groups, outputs, 1]: each channel's mean squared error, with weights that are `delta` from the float ones. */
async function meanMiss(kernels: Kernels, delta: Matrix, data: Residuals): Promise<Matrix> {
  const { loss } = await kernels.run("meanMiss", { ...data, delta }, (f) => {
    const miss = f.of("Sub", "residual", f.of("MatMul", "delta", "patches"));
    return { loss: f.rowMeans(f.of("Mul", miss, miss)) };
  });
  return loss;
}

/** Each slab makes up for the errors of those before it. A channel that ends up worse keeps its nearest codes. */
async function chooseMoves(choices: Choices, data: Residuals, finetune: Finetune, bench: Workbench): Promise<Matrix> {
  const { kernels, control } = bench;
  const depth = choices.error.dims[2];
  const damping = finetune.method === "gptq" ? finetune.options.damping : DEFAULT_DAMPING;
  const moves = zeros(choices.error.dims);
  const slabs = spansOf(depth, SLABS[finetune.method]);
  let { residual } = data;
  let after = zeros([0]);
  for (const slab of slabs) {
    control.check();
    const part = Object.fromEntries(
      Object.entries(choices).map(([name, all]) => [name, columnsOf(all, slab)]),
    ) as Choices;
    const patches = block(data.patches, slab, [0, residual.dims[2]]);
    const problem = await poseProblem(kernels, { ...part, patches, residual }, { damping, depth });
    const chosen = await solve(await shrinkToSignal(problem, bench), finetune, bench);
    setBlock(moves, 0, slab[0], chosen);
    const { delta } = await kernels.run("delta", { ...part, chosen }, (f) => ({ delta: writeDelta(f, "chosen") }));
    if (slab[1] < depth) residual = await kernels.minusProduct(residual, delta, patches);
    else after = await meanMiss(kernels, delta, { patches, residual });
  }
  const before = await meanMiss(kernels, choices.error, data);
  before.data.forEach((loss, channel) => {
    if (!(after.data[channel] < loss)) moves.data.fill(0, channel * depth, (channel + 1) * depth);
  });
  return moves;
}

async function tuneWeights(
  { layer, order }: { layer: LinearLayer; order: Int32Array },
  { grid, partners, fixedScales, finetune }: NonNullable<LayerJob["tuning"]>,
  { patches, targets }: Sample,
  bench: Workbench,
): Promise<Tuned & { weight: FloatTensor }> {
  const residual = await bench.kernels.minusProduct(targets, asMatrix(layer, order, layer.weight), patches);
  const data = { patches, residual };
  const codes = quantize(layer.weight, grid);
  if (partners) limitPairs(codes, partners);
  const moves = await chooseMoves(choicesOf(layer, order, { grid, nearest: codes, partners }), data, finetune, bench);
  for (let at = 0; at < order.length; at++) {
    codes[order[at]] = Math.max(grid.min, Math.min(codes[order[at]] + moves.data[at], grid.max));
  }
  const weight = dequantize(codes, layer.weight.dims, grid);
  if (finetune.method !== "adaquant" || fixedScales) return { codes, weight };
  const scales = await refitScales(bench.kernels, { layer, order, grid, weight }, data);
  return { codes, scales, weight: dequantize(codes, layer.weight.dims, { ...grid, scales }) };
}

/** Fits one layer to a sample, which it uses up. Undefined if the sample is empty or not finite. */
export async function fitLayer(
  { layer, rounded, tuning, fitsBias }: LayerJob,
  sample: Sample,
  bench: Workbench,
): Promise<(Tuned & { weight: FloatTensor }) | undefined> {
  const { patches, targets, patchMeans, targetMeans } = sample;
  const finite = [patchMeans, targetMeans].every((means) => means.every(Number.isFinite));
  if (!finite || targets.data.length === 0) return undefined;
  const order = matrixOrder(layer);
  // With a bias to take up the means, the weights are fitted to what varies around them.
  if (tuning && fitsBias) subtractFromRows(patches, patchMeans);
  const offsets = fitsBias ? targetMeans : layer.bias?.values;
  if (tuning && offsets) subtractFromRows(targets, offsets);
  const result = tuning ? await tuneWeights({ layer, order }, tuning, sample, bench) : { weight: rounded };
  if (!fitsBias) return result;
  const [, outputs, depth] = matrixDims(layer);
  const { data } = result.weight;
  const bias = Float32Array.from(targetMeans, (mean, channel) => {
    const [first, inputs] = [channel * depth, Math.floor(channel / outputs) * depth];
    let rest = mean;
    for (let input = 0; input < depth; input++) rest -= data[order[first + input]] * patchMeans[inputs + input];
    return rest;
  });
  return { ...result, bias };
}
