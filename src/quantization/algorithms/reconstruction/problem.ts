import { type FloatTensor, floatTensor } from "../../../onnx/tensor.js";
import type { Control } from "../../../util/control.js";
import type { Random } from "../../../util/random.js";
import { type QuantParams, scaleIndices } from "../../formats/quant-params.js";
import { type Factored, factorize } from "../../linalg/cholesky.js";
import { block, type Matrix, scaleRows, zeros } from "../../linalg/matrix.js";
import type { Formula, TensorEngine } from "../../linalg/tensor-engine.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import { PAIR_LIMIT } from "../../targets/overflow.js";
import { matrixDims } from "./im2col.js";

/**
 * What a method may choose: whole `moves` away from the nearest codes, between `lowest` and `highest`. The weights
 * then differ from the float ones by Δ = error + step ⊙ moves. All are [groups, outputs, depth].
 */
export type Choices = Record<"error" | "step" | "lowest" | "highest", Matrix>;

export type Residuals = {
  /** [groups, depth, places]: the layer's input in the model as quantized so far. */
  patches: Matrix;
  /** [groups, outputs, places]: what the float weights, given that input, miss of the float output. */
  residual: Matrix;
};

/**
 * Minimise Δ·gram·Δᵀ − 2 Δ·pullᵀ in each output channel. Up to a constant, that is the mean of
 * (share · residual − Δ·patches)² over the places, plus Σ ridge ⊙ Δ².
 */
export interface Problem extends Choices, Residuals {
  /** [groups, 1, depth]. */
  ridge: Matrix;
  /** [groups, depth, depth]: patches · patchesᵀ ÷ places, with `ridge` added to its diagonal. */
  hessian: Matrix;
  /** [groups, outputs, depth]: share · residual · patchesᵀ ÷ places. */
  crossTerm: Matrix;
  /** How much of the residual to aim at. */
  share: number;
  /** The gram's factor, with the pull right below it, if that has been worked out. */
  factored?: Factored;
}

export interface SolverContext {
  engine: TensorEngine;
  random: Random;
  control: Control;
  /** How many samples the places come from. */
  samples: number;
}

/** A tensor of the weights' shape as [groups, outputs, depth]. `order` is the layer's `matrixOrder`. */
export function asMatrix(layer: LinearLayer, order: Int32Array, { data }: FloatTensor): Matrix {
  const values = new Float32Array(order.length);
  for (let at = 0; at < order.length; at++) values[at] = data[order[at]];
  return floatTensor(values, matrixDims(layer));
}

/** Two partners split the room that their sum has left, so that no choice within the bounds can overflow. */
export function choicesOf(
  layer: LinearLayer,
  order: Int32Array,
  { quantParams, nearest, partners }: { quantParams: QuantParams; nearest: Int32Array; partners?: Int32Array },
): Choices {
  const parts = scaleIndices(layer.weight.dims, quantParams);
  const [error, step, lowest, highest] = Array.from({ length: 4 }, () => zeros(matrixDims(layer)));
  for (let at = 0; at < order.length; at++) {
    const index = order[at];
    const code = nearest[index];
    const scale = quantParams.scales[parts[index]];
    let down = code - quantParams.min;
    let up = quantParams.max - code;
    if (partners && partners[index] >= 0) {
      const sum = code + nearest[partners[index]];
      const odd = partners[index] > index ? 1 : 0;
      down = Math.min(down, (PAIR_LIMIT + sum + odd) >> 1);
      up = Math.min(up, (PAIR_LIMIT - sum + odd) >> 1);
    }
    error.data[at] = (code - quantParams.zeroPoints[parts[index]]) * scale - layer.weight.data[index];
    step.data[at] = scale;
    lowest.data[at] = -down;
    highest.data[at] = up;
  }
  return { error, step, lowest, highest };
}

/** The ridge, as a share of each input's power, when there are as many places as inputs. */
const SCARCITY_RIDGE = 0.25;

/**
 * The ridge holds the weights near the float ones: by `damping` of the inputs' mean power, as in GPTQ, and by more
 * when there are few places for each of the layer's `depth` inputs, since their correlations are then partly chance.
 */
export async function poseProblem(
  engine: TensorEngine,
  parts: Choices & Residuals,
  { damping, depth }: { damping: number; depth: number },
): Promise<Problem> {
  const { patches, residual } = parts;
  const [groups, width, places] = patches.dims;
  const feeds = { patches, residual, places: floatTensor([places], []) };
  const { hessian, crossTerm } = await engine.run("moments", feeds, (f) => {
    const moment = (left: string): string => f.of("Div", f.of("MatMul", left, f.transposed("patches")), "places");
    return { hessian: moment("patches"), crossTerm: moment("residual") };
  });
  const ridge = zeros([groups, 1, width]);
  const diagonal = (at: number): number => at * width + (at % width);
  for (let start = 0; start < ridge.data.length; start += width) {
    let power = 0;
    for (let at = start; at < start + width; at++) power += hessian.data[diagonal(at)] / width;
    for (let at = start; at < start + width; at++) {
      const own = hessian.data[diagonal(at)];
      // Inputs that never vary leave the weights free: any ridge keeps them at their nearest codes.
      ridge.data[at] = power > 1e-20 ? damping * power + (SCARCITY_RIDGE * (own + power) * depth) / places / 2 : 1;
      hessian.data[diagonal(at)] += ridge.data[at];
    }
  }
  return { ...parts, ridge, hessian, crossTerm, share: 1 };
}

/** Δ for some moves. This formula and the next read a problem's tensors by their names. */
export function writeDelta(f: Formula, moves: string): string {
  return f.of("Add", "error", f.of("Mul", "step", moves));
}

/** Half the loss's gradient: Δ·gram − pull. */
export function writeSlope(f: Formula, delta: string): string {
  return f.of("Sub", f.of("MatMul", delta, "hessian"), "crossTerm");
}

/** This many output channels of each group stand for the rest. */
const PROBED_CHANNELS = 32;

function energy({ data }: Matrix): number {
  let sum = 0;
  for (let at = 0; at < data.length; at++) sum += data[at] * data[at];
  return sum;
}

/**
 * Some of the residual that the patches seem to explain is chance, and fitting that would add error on other data.
 * Flipping the residual's sign at random, sample by sample, leaves only chance (a wild bootstrap; Wu 1986). The problem
 * is then aimed at the share of the residual that stands out from it, as by James and Stein (1961).
 * The given problem is used up.
 */
export async function shrinkToSignal(problem: Problem, { engine, random, samples }: SolverContext): Promise<Problem> {
  const { patches, residual, hessian, crossTerm } = problem;
  const [, depth, places] = patches.dims;
  const probed = Math.min(PROBED_CHANNELS, crossTerm.dims[1]);
  const stretches = Math.min(places, Math.max(samples, 8));
  const signs = zeros([1, probed, places]);
  for (let stretch = 0; stretch < probed * stretches; stretch++) {
    const start = Math.floor((stretch * places) / stretches);
    const end = Math.floor(((stretch + 1) * places) / stretches);
    signs.data.fill((random() < 0.5 ? -1 : 1) / places, start, end);
  }
  const probes = block(residual, [0, probed], [0, places]);
  const { chance } = await engine.run("chance", { probes, signs, patches }, (f) => ({
    chance: f.of("MatMul", f.of("Mul", "probes", "signs"), f.transposed("patches")),
  }));
  const factored = await factorize(engine, hessian, [crossTerm, chance]);
  if (!factored) return problem;
  const outputs = crossTerm.dims[1];
  const [explained, byChance] = [depth, depth + outputs].map((top) =>
    energy(block(factored.factor, [top, top + probed], [0, depth])),
  );
  const share = explained > byChance ? 1 - byChance / explained : 0;
  scaleRows(crossTerm, [0, outputs], share);
  scaleRows(factored.factor, [depth, depth + outputs], share);
  return { ...problem, share, factored };
}
