// The least-squares problem that GPTQ, AdaRound and AdaQuant all solve: choose a layer's integer codes so that its
// output stays close to the float model's. im2col.ts defines groups, outputs, depth and rows.

import { type FloatTensor, floatTensor } from "../../../onnx/tensor.js";
import type { Control } from "../../../util/control.js";
import type { Random } from "../../../util/random.js";
import { type QuantParams, scaleIndices } from "../../formats/quant-params.js";
import { type Factored, factorize } from "../../linalg/cholesky.js";
import { block, type Formula, type Matrix, scaleRows, type TensorEngine, zeros } from "../../linalg/matrix.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import { PAIR_LIMIT } from "../../targets/overflow.js";
import { matrixDims } from "./im2col.js";

/**
 * A solver chooses integer `offsets` from the nearest codes, between `lowest` and `highest`. The weights then differ
 * from the float ones by Δ = error + step ⊙ offsets. All four tensors are [groups, outputs, depth].
 */
export type Choices = Record<"error" | "step" | "lowest" | "highest", Matrix>;

export type Residuals = {
  /** [groups, depth, rows]: the layer's input in the model as quantized so far. */
  patches: Matrix;
  /** [groups, outputs, rows]: the float model's output, minus what the float weights give for `patches`. */
  residual: Matrix;
};

/**
 * Minimise Δ·hessian·Δᵀ − 2 Δ·crossTermᵀ in each output channel. Up to a constant, that is the mean of (shrinkage ·
 * residual − Δ·patches)² over the rows, plus Σ ridge ⊙ Δ².
 */
export interface Problem extends Choices, Residuals {
  /** [groups, 1, depth]: the L2 penalty on each input's Δ. */
  ridge: Matrix;
  /** [groups, depth, depth]: patches · patchesᵀ ÷ rows, with `ridge` added to its diagonal. */
  hessian: Matrix;
  /** [groups, outputs, depth]: shrinkage · residual · patchesᵀ ÷ rows. */
  crossTerm: Matrix;
  /** The fraction of the residual to correct, from 0 to 1. */
  shrinkage: number;
  /** The Hessian's Cholesky factor with the cross term stacked right below it, if already computed. */
  factored?: Factored;
}

export interface SolverContext {
  engine: TensorEngine;
  random: Random;
  control: Control;
  /** The number of calibration samples that the rows come from. */
  samples: number;
}

/** Rearranges a tensor of the weights' shape as [groups, outputs, depth]. `order` is the layer's `matrixOrder`. */
export function asMatrix(layer: LinearLayer, order: Int32Array, { data }: FloatTensor): Matrix {
  const values = new Float32Array(order.length);
  for (let at = 0; at < order.length; at++) values[at] = data[order[at]];
  return floatTensor(values, matrixDims(layer));
}

/** Overflow partners split the headroom of their sum, so that no offsets within the bounds can overflow. */
export function choicesOf(
  layer: LinearLayer,
  order: Int32Array,
  { quantParams, nearest, partners }: { quantParams: QuantParams; nearest: Int32Array; partners?: Int32Array },
): Choices {
  const scaleOf = scaleIndices(layer.weight.dims, quantParams);
  const [error, step, lowest, highest] = Array.from({ length: 4 }, () => zeros(matrixDims(layer)));
  for (let at = 0; at < order.length; at++) {
    const index = order[at];
    const code = nearest[index];
    const scale = quantParams.scales[scaleOf[index]];
    let down = code - quantParams.min;
    let up = quantParams.max - code;
    if (partners && partners[index] >= 0) {
      const sum = code + nearest[partners[index]];
      const odd = partners[index] > index ? 1 : 0;
      down = Math.min(down, (PAIR_LIMIT + sum + odd) >> 1);
      up = Math.min(up, (PAIR_LIMIT - sum + odd) >> 1);
    }
    error.data[at] = (code - quantParams.zeroPoints[scaleOf[index]]) * scale - layer.weight.data[index];
    step.data[at] = scale;
    lowest.data[at] = -down;
    highest.data[at] = up;
  }
  return { error, step, lowest, highest };
}

/** The extra ridge, as a fraction of each input's power, when there are as many rows as inputs. */
const SMALL_SAMPLE_RIDGE = 0.25;

/**
 * Computes the Hessian and the cross term. A ridge keeps the weights near the float ones. It is `damping` times the
 * inputs' mean power, as in GPTQ, and more when there are few rows per input, because the correlations are then noisy.
 */
export async function buildProblem(
  engine: TensorEngine,
  parts: Choices & Residuals,
  { damping, depth }: { damping: number; depth: number },
): Promise<Problem> {
  const { patches, residual } = parts;
  const [groups, width, rows] = patches.dims;
  const feeds = { patches, residual, rows: floatTensor([rows], []) };
  const { hessian, crossTerm } = await engine.run("moments", feeds, (f) => {
    const moment = (left: string): string => f.of("Div", f.of("MatMul", left, f.transposed("patches")), "rows");
    return { hessian: moment("patches"), crossTerm: moment("residual") };
  });
  const ridge = zeros([groups, 1, width]);
  const diagonal = (at: number): number => at * width + (at % width);
  for (let start = 0; start < ridge.data.length; start += width) {
    let power = 0;
    for (let at = start; at < start + width; at++) power += hessian.data[diagonal(at)] / width;
    for (let at = start; at < start + width; at++) {
      const own = hessian.data[diagonal(at)];
      // Constant inputs don't constrain the weights, so any ridge keeps them at their nearest codes.
      ridge.data[at] = power > 1e-20 ? damping * power + (SMALL_SAMPLE_RIDGE * (own + power) * depth) / rows / 2 : 1;
      hessian.data[diagonal(at)] += ridge.data[at];
    }
  }
  return { ...parts, ridge, hessian, crossTerm, shrinkage: 1 };
}

/** Writes Δ for some offsets. This formula and the next read a problem's tensors from feeds of the same names. */
export function writeDelta(f: Formula, offsets: string): string {
  return f.of("Add", "error", f.of("Mul", "step", offsets));
}

/** Writes the gradient of half the loss: Δ·hessian − crossTerm. */
export function writeLossGradient(f: Formula, delta: string): string {
  return f.of("Sub", f.of("MatMul", delta, "hessian"), "crossTerm");
}

/** The shrinkage is estimated from this many output channels of each group. */
const PROBED_CHANNELS = 32;

function energy({ data }: Matrix): number {
  let sum = 0;
  for (let at = 0; at < data.length; at++) sum += data[at] * data[at];
  return sum;
}

/**
 * Scales down the correction for earlier layers' error when there is little data, to avoid overfitting. Flipping the
 * residual's sign at random for each sample shows how much of it the patches explain by chance (a wild bootstrap; Wu
 * 1986). Only the fraction beyond that is corrected (James and Stein 1961). This overwrites the given problem.
 */
export async function shrinkResidual(problem: Problem, { engine, random, samples }: SolverContext): Promise<Problem> {
  const { patches, residual, hessian, crossTerm } = problem;
  const [, depth, rows] = patches.dims;
  const probed = Math.min(PROBED_CHANNELS, crossTerm.dims[1]);
  const segments = Math.min(rows, Math.max(samples, 8));
  const signs = zeros([1, probed, rows]);
  for (let segment = 0; segment < probed * segments; segment++) {
    const start = Math.floor((segment * rows) / segments);
    const end = Math.floor(((segment + 1) * rows) / segments);
    signs.data.fill((random() < 0.5 ? -1 : 1) / rows, start, end);
  }
  const probes = block(residual, [0, probed], [0, rows]);
  const { noise } = await engine.run("noise", { probes, signs, patches }, (f) => ({
    noise: f.of("MatMul", f.of("Mul", "probes", "signs"), f.transposed("patches")),
  }));
  const factored = await factorize(engine, hessian, [crossTerm, noise]);
  if (!factored) return problem;
  const outputs = crossTerm.dims[1];
  const [explained, explainedByNoise] = [depth, depth + outputs].map((top) =>
    energy(block(factored.factor, [top, top + probed], [0, depth])),
  );
  const shrinkage = explained > explainedByNoise ? 1 - explainedByNoise / explained : 0;
  scaleRows(crossTerm, [0, outputs], shrinkage);
  scaleRows(factored.factor, [depth, depth + outputs], shrinkage);
  return { ...problem, shrinkage, factored };
}
