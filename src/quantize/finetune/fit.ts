import { type FloatTensor, floatTensor } from "../../onnx/tensor.js";
import { dequantize, type Grid, quantize } from "../grid.js";
import type { LinearLayer } from "../layer.js";
import { limitPairs } from "../overflow.js";
import { adaquant } from "./adaquant.js";
import { adaround } from "./adaround.js";
import { descend } from "./descent.js";
import { matrixDims, matrixOrder } from "./geometry.js";
import { gptq } from "./gptq.js";
import type { Formula, Kernels } from "./kernels.js";
import { block, columnsOf, type Matrix, setColumns, spansOf, zeros } from "./matrix.js";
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
  writeGains,
} from "./problem.js";
import { refitScales } from "./rescale.js";
import type { Sample } from "./sample.js";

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
const SLAB = Number(process.env.FT_SLAB ?? 1152);

function solve(problem: Problem, { method, options }: Finetune, bench: Workbench): Promise<Matrix> {
  if (method === "gptq") return gptq(problem, options, bench);
  const relaxation = method === "adaround" ? adaround(problem, options) : adaquant(problem, options);
  return descend(problem, relaxation, options, bench);
}

const writeMiss = (f: Formula, delta: string): string => f.of("Sub", "residual", f.of("MatMul", delta, "patches"));

/** Each slab makes up for the errors of those before it. A channel that ends up worse keeps its nearest codes. */
async function chooseMoves(choices: Choices, data: Residuals, finetune: Finetune, bench: Workbench): Promise<Matrix> {
  const { kernels, control } = bench;
  const depth = choices.error.dims[2];
  const damping = finetune.method === "gptq" ? finetune.options.damping : DEFAULT_DAMPING;
  const moves = zeros(choices.error.dims);
  let { residual } = data;
  for (const slab of spansOf(depth, SLAB)) {
    control.check();
    const part = Object.fromEntries(
      Object.entries(choices).map(([name, all]) => [name, columnsOf(all, slab)]),
    ) as Choices;
    const patches = block(data.patches, slab, [0, residual.dims[2]]);
    const problem = await poseProblem(kernels, { ...part, patches, residual }, { damping, depth });
    const chosen = await solve(problem, finetune, bench);
    setColumns(moves, slab[0], chosen);
    if (depth <= SLAB) return keepBetter(moves, await gainsOf(kernels, problem, moves));
    ({ residual } = await kernels.run("miss", { ...part, chosen, patches, residual }, (f) => ({
      residual: writeMiss(f, writeDelta(f, "chosen")),
    })));
  }
  const { gains } = await kernels.run("slab gains", { ...data, error: choices.error, left: residual }, (f) => {
    const [before, after] = [writeMiss(f, "error"), "left"].map((miss) => f.rowMeans(f.of("Mul", miss, miss)));
    return { gains: f.of("Sub", before, after) };
  });
  return keepBetter(moves, gains);
}

async function gainsOf(kernels: Kernels, { error, step, gram, pull }: Problem, moves: Matrix): Promise<Matrix> {
  const feeds = { error, step, gram, pull, moves };
  return (await kernels.run("gains", feeds, (f) => ({ gains: writeGains(f, "moves") }))).gains;
}

function keepBetter(moves: Matrix, gains: Matrix): Matrix {
  const depth = moves.dims[2];
  gains.data.forEach((gain, channel) => {
    if (!(gain > 0)) moves.data.fill(0, channel * depth, (channel + 1) * depth);
  });
  return moves;
}

/** With a bias to take up the means, the weights are fitted to what varies around them. */
async function residualsOf(
  kernels: Kernels,
  feeds: Sample & { weights: Matrix; bias: Matrix },
  centred: boolean,
): Promise<Residuals & { means?: Residuals }> {
  const write = (f: Formula): string =>
    f.of("Sub", f.of("Sub", "targets", "bias"), f.of("MatMul", "weights", "patches"));
  if (!centred) {
    return {
      patches: feeds.patches,
      ...(await kernels.run("residual", { ...feeds }, (f) => ({ residual: write(f) }))),
    };
  }
  const { patchMeans, residualMeans, ...around } = await kernels.run("centred residual", { ...feeds }, (f) => {
    const residual = write(f);
    const means = { patchMeans: f.rowMeans("patches"), residualMeans: f.rowMeans(residual) };
    return {
      ...means,
      patches: f.of("Sub", "patches", means.patchMeans),
      residual: f.of("Sub", residual, means.residualMeans),
    };
  });
  return { ...around, means: { patches: patchMeans, residual: residualMeans } };
}

async function tuneWeights(
  { layer, order }: { layer: LinearLayer; order: Int32Array },
  { grid, partners, fixedScales, finetune }: NonNullable<LayerJob["tuning"]>,
  data: Residuals,
  bench: Workbench,
): Promise<Tuned & { weight: FloatTensor }> {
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

/** Fits one layer to a sample of its inputs and float outputs. Undefined if the sample is empty or not finite. */
export async function fitLayer(
  { layer, rounded, tuning, fitsBias }: LayerJob,
  sample: Sample,
  bench: Workbench,
): Promise<(Tuned & { weight: FloatTensor }) | undefined> {
  if (sample.targets.data.length === 0) return undefined;
  const order = matrixOrder(layer);
  const weights = asMatrix(layer, order, layer.weight);
  const bias = floatTensor(layer.bias?.values ?? new Float32Array(layer.outputChannels), matrixDims(layer).with(2, 1));
  const { means, ...data } = await residualsOf(bench.kernels, { ...sample, weights, bias }, fitsBias);
  const result = tuning ? await tuneWeights({ layer, order }, tuning, data, bench) : { weight: rounded };
  if (!means) return result;
  const feeds = { ...means, bias, weights, tuned: asMatrix(layer, order, result.weight) };
  const { corrected } = await bench.kernels.run("bias", feeds, (f) => ({
    corrected: f.of("Add", "bias", writeMiss(f, f.of("Sub", "tuned", "weights"))),
  }));
  return corrected.data.every(Number.isFinite) ? { ...result, bias: corrected.data } : result;
}
