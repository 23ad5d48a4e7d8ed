// Fits one layer to calibration data: its weights with GPTQ, AdaRound or AdaQuant, and its bias [outputChannels] by
// empirical bias correction (Nagel et al. 2019), which removes each output channel's mean error.

import type { FloatTensor } from "../../onnx/tensor.js";
import { DEFAULT_DAMPING, type SequentialFinetune } from "../config/params.js";
import { dequantize, type QuantParams, quantize } from "../formats/quant-params.js";
import {
  block,
  columnsOf,
  type Matrix,
  setBlock,
  spansOf,
  subtractFromRows,
  type TensorEngine,
  zeros,
} from "../linalg/matrix.js";
import type { LinearLayer } from "../ops/linear-layer.js";
import { limitPairs } from "../targets/overflow.js";
import { adaquant, refitScales } from "./adaquant.js";
import { adaround } from "./adaround.js";
import { gptq } from "./gptq.js";
import { runAdam } from "./reconstruction/adam.js";
import { type LayerSample, matrixDims, matrixOrder } from "./reconstruction/im2col.js";
import {
  asMatrix,
  buildProblem,
  type Choices,
  choicesOf,
  type Problem,
  type Residuals,
  type SolverContext,
  shrinkResidual,
  writeDelta,
} from "./reconstruction/problem.js";

export interface Tuned {
  codes?: Int32Array;
  scales?: Float32Array;
  bias?: Float32Array;
}

export interface Rounding {
  quantParams: QuantParams;
  /** The pairs of weights whose codes must not overflow when added. See `overflowPartners`. */
  partners?: Int32Array;
  /** Whether the scales must not be refitted, as when they are powers of two. */
  fixedScales?: boolean;
}

export interface LayerJob {
  layer: LinearLayer;
  /** The layer's weights, rounded to nearest. */
  rounded: FloatTensor;
  /** How to tune the weights. It is absent if only the bias is fitted. */
  tuning?: Rounding & { finetune: SequentialFinetune };
  fitsBias: boolean;
}

/** Fits one layer, and overwrites the sample. Returns undefined if the sample is empty or not finite. */
export async function fitLayer(
  { layer, rounded, tuning, fitsBias }: LayerJob,
  sample: LayerSample,
  context: SolverContext,
): Promise<(Tuned & { weight: FloatTensor }) | undefined> {
  const { patches, targets, patchMeans, targetMeans } = sample;
  const finite = [patchMeans, targetMeans].every((means) => means.every(Number.isFinite));
  if (!finite || targets.data.length === 0) return undefined;
  const order = matrixOrder(layer);
  // The bias will absorb the means, so the weights are fitted to centred data.
  if (tuning && fitsBias) subtractFromRows(patches, patchMeans);
  const baseline = fitsBias ? targetMeans : layer.bias?.values;
  if (tuning && baseline) subtractFromRows(targets, baseline);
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

async function tuneWeights(
  { layer, order }: { layer: LinearLayer; order: Int32Array },
  { quantParams, partners, fixedScales, finetune }: NonNullable<LayerJob["tuning"]>,
  { patches, targets }: LayerSample,
  context: SolverContext,
): Promise<Tuned & { weight: FloatTensor }> {
  const residual = await context.engine.minusProduct(targets, asMatrix(layer, order, layer.weight), patches);
  const data = { patches, residual };
  const codes = quantize(layer.weight, quantParams);
  if (partners) limitPairs(codes, partners);
  const choices = choicesOf(layer, order, { quantParams, nearest: codes, partners });
  const offsets = await chooseOffsets(choices, data, finetune, context);
  for (let at = 0; at < order.length; at++) {
    codes[order[at]] = Math.max(quantParams.min, Math.min(codes[order[at]] + offsets.data[at], quantParams.max));
  }
  const weight = dequantize(codes, layer.weight.dims, quantParams);
  if (finetune.method !== "adaquant" || fixedScales) return { codes, weight };
  const scales = await refitScales(context.engine, { layer, order, quantParams, weight }, data);
  return { codes, scales, weight: dequantize(codes, layer.weight.dims, { ...quantParams, scales }) };
}

/** Layers are solved in blocks of this many inputs, so that time and memory grow with the depth, not its square. */
const BLOCK_SIZE = { gptq: 576, adaround: 256, adaquant: 256 };

/** Each block compensates for the error of those before it. A channel that ends up worse keeps its nearest codes. */
async function chooseOffsets(
  choices: Choices,
  data: Residuals,
  finetune: SequentialFinetune,
  context: SolverContext,
): Promise<Matrix> {
  const { engine, control } = context;
  const depth = choices.error.dims[2];
  const damping = finetune.method === "gptq" ? finetune.options.damping : DEFAULT_DAMPING;
  const offsets = zeros(choices.error.dims);
  let { residual } = data;
  let after = zeros([0]);
  for (const span of spansOf(depth, BLOCK_SIZE[finetune.method])) {
    control.check();
    const columns = Object.entries(choices).map(([name, all]) => [name, columnsOf(all, span)]);
    const part: Choices = Object.fromEntries(columns);
    const patches = block(data.patches, span, [0, residual.dims[2]]);
    const problem = await buildProblem(engine, { ...part, patches, residual }, { damping, depth });
    const chosen = await solve(await shrinkResidual(problem, context), finetune, context);
    setBlock(offsets, 0, span[0], chosen);
    const { delta } = await engine.run("delta", { ...part, chosen }, (f) => ({ delta: writeDelta(f, "chosen") }));
    if (span[1] < depth) residual = await engine.minusProduct(residual, delta, patches);
    else after = await meanSquaredError(engine, delta, { patches, residual });
  }
  const before = await meanSquaredError(engine, choices.error, data);
  before.data.forEach((loss, channel) => {
    if (!(after.data[channel] < loss)) offsets.data.fill(0, channel * depth, (channel + 1) * depth);
  });
  return offsets;
}

function solve(problem: Problem, { method, options }: SequentialFinetune, context: SolverContext): Promise<Matrix> {
  if (method === "gptq") return gptq(problem, options, context);
  const relaxation = method === "adaround" ? adaround(problem, options) : adaquant(problem, options);
  return runAdam(problem, relaxation, options, context);
}

/** [groups, outputs, 1]: each channel's mean squared error, with weights that are `delta` from the float ones. */
async function meanSquaredError(engine: TensorEngine, delta: Matrix, data: Residuals): Promise<Matrix> {
  const { loss } = await engine.run("meanSquaredError", { ...data, delta }, (f) => {
    const outputError = f.of("Sub", "residual", f.of("MatMul", "delta", "patches"));
    return { loss: f.rowMeans(f.of("Mul", outputError, outputError)) };
  });
  return loss;
}
