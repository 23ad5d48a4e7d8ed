import type { FloatTensor } from "../../onnx/tensor.js";
import { DEFAULT_DAMPING, type Finetune } from "../config/params.js";
import { dequantize, type QuantParams, quantize } from "../formats/quant-params.js";
import { block, columnsOf, type Matrix, setBlock, spansOf, subtractFromRows, zeros } from "../linalg/matrix.js";
import type { TensorEngine } from "../linalg/tensor-engine.js";
import type { LinearLayer } from "../ops/linear-layer.js";
import { limitPairs } from "../targets/overflow.js";
import { adaquant, refitScales } from "./adaquant.js";
import { adaround } from "./adaround.js";
import { gptq } from "./gptq.js";
import { descend } from "./reconstruction/adam.js";
import { matrixDims, matrixOrder, type Sample } from "./reconstruction/im2col.js";
import {
  asMatrix,
  type Choices,
  choicesOf,
  type Problem,
  poseProblem,
  type Residuals,
  type SolverContext,
  shrinkToSignal,
  writeDelta,
} from "./reconstruction/problem.js";

export interface Tuned {
  codes?: Int32Array;
  scales?: Float32Array;
  bias?: Float32Array;
}

export interface Rounding {
  quantParams: QuantParams;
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
const BLOCK_SIZE = { gptq: 576, adaround: 256, adaquant: 256 };

function solve(problem: Problem, { method, options }: Finetune, context: SolverContext): Promise<Matrix> {
  if (method === "gptq") return gptq(problem, options, context);
  const relaxation = method === "adaround" ? adaround(problem, options) : adaquant(problem, options);
  return descend(problem, relaxation, options, context);
}

/** [groups, outputs, 1]: each channel's mean squared error, with weights that are `delta` from the float ones. */
async function meanMiss(engine: TensorEngine, delta: Matrix, data: Residuals): Promise<Matrix> {
  const { loss } = await engine.run("meanMiss", { ...data, delta }, (f) => {
    const miss = f.of("Sub", "residual", f.of("MatMul", "delta", "patches"));
    return { loss: f.rowMeans(f.of("Mul", miss, miss)) };
  });
  return loss;
}

/** Each slab makes up for the errors of those before it. A channel that ends up worse keeps its nearest codes. */
async function chooseMoves(
  choices: Choices,
  data: Residuals,
  finetune: Finetune,
  context: SolverContext,
): Promise<Matrix> {
  const { engine, control } = context;
  const depth = choices.error.dims[2];
  const damping = finetune.method === "gptq" ? finetune.options.damping : DEFAULT_DAMPING;
  const moves = zeros(choices.error.dims);
  const slabs = spansOf(depth, BLOCK_SIZE[finetune.method]);
  let { residual } = data;
  let after = zeros([0]);
  for (const slab of slabs) {
    control.check();
    const part = Object.fromEntries(
      Object.entries(choices).map(([name, all]) => [name, columnsOf(all, slab)]),
    ) as Choices;
    const patches = block(data.patches, slab, [0, residual.dims[2]]);
    const problem = await poseProblem(engine, { ...part, patches, residual }, { damping, depth });
    const chosen = await solve(await shrinkToSignal(problem, context), finetune, context);
    setBlock(moves, 0, slab[0], chosen);
    const { delta } = await engine.run("delta", { ...part, chosen }, (f) => ({ delta: writeDelta(f, "chosen") }));
    if (slab[1] < depth) residual = await engine.minusProduct(residual, delta, patches);
    else after = await meanMiss(engine, delta, { patches, residual });
  }
  const before = await meanMiss(engine, choices.error, data);
  before.data.forEach((loss, channel) => {
    if (!(after.data[channel] < loss)) moves.data.fill(0, channel * depth, (channel + 1) * depth);
  });
  return moves;
}

async function tuneWeights(
  { layer, order }: { layer: LinearLayer; order: Int32Array },
  { quantParams, partners, fixedScales, finetune }: NonNullable<LayerJob["tuning"]>,
  { patches, targets }: Sample,
  context: SolverContext,
): Promise<Tuned & { weight: FloatTensor }> {
  const residual = await context.engine.minusProduct(targets, asMatrix(layer, order, layer.weight), patches);
  const data = { patches, residual };
  const codes = quantize(layer.weight, quantParams);
  if (partners) limitPairs(codes, partners);
  const moves = await chooseMoves(
    choicesOf(layer, order, { quantParams, nearest: codes, partners }),
    data,
    finetune,
    context,
  );
  for (let at = 0; at < order.length; at++) {
    codes[order[at]] = Math.max(quantParams.min, Math.min(codes[order[at]] + moves.data[at], quantParams.max));
  }
  const weight = dequantize(codes, layer.weight.dims, quantParams);
  if (finetune.method !== "adaquant" || fixedScales) return { codes, weight };
  const scales = await refitScales(context.engine, { layer, order, quantParams, weight }, data);
  return { codes, scales, weight: dequantize(codes, layer.weight.dims, { ...quantParams, scales }) };
}

/** Fits one layer to a sample, which it uses up. Undefined if the sample is empty or not finite. */
export async function fitLayer(
  { layer, rounded, tuning, fitsBias }: LayerJob,
  sample: Sample,
  context: SolverContext,
): Promise<(Tuned & { weight: FloatTensor }) | undefined> {
  const { patches, targets, patchMeans, targetMeans } = sample;
  const finite = [patchMeans, targetMeans].every((means) => means.every(Number.isFinite));
  if (!finite || targets.data.length === 0) return undefined;
  const order = matrixOrder(layer);
  // With a bias to take up the means, the weights are fitted to what varies around them.
  if (tuning && fitsBias) subtractFromRows(patches, patchMeans);
  const offsets = fitsBias ? targetMeans : layer.bias?.values;
  if (tuning && offsets) subtractFromRows(targets, offsets);
  const result = tuning ? await tuneWeights({ layer, order }, tuning, sample, context) : { weight: rounded };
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
