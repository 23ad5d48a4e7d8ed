// Turns a sample of a layer's input [rows, groups, depth] into the Cholesky factor of its Hessian, XᵀX ÷ rows. A wide
// input is cut into blocks, and the correlations between blocks are ignored.

import { ints } from "../../../onnx/graph.js";
import { type FloatTensor, floatTensor, int64Tensor } from "../../../onnx/tensor.js";
import { discard } from "../../../runtime/session.js";
import { median } from "../../../util/math.js";
import type { Factored } from "../../linalg/cholesky.js";
import { factorize } from "../../linalg/cholesky.js";
import { type Matrix, type Span, spansOf, type TensorEngine } from "../../linalg/matrix.js";
import { type Panel, panelsOf } from "../../linalg/sweep.js";

const env = (name: string, value: number): number => Number(process.env[name] ?? value);
/** The most inputs in a block. */
const BLOCK_WIDTH = env("HB", 1536);
/** The extra ridge, as a share of an input's power, when a block has as many rows as inputs. */
const SMALL_SAMPLE_RIDGE = env("HR", 0.25);
/** Rows that the Hessian doesn't see show how well it holds on other data. */
const HELD_OUT = { share: 1 / 16, most: 256 };
/** The held-out error is pooled over this many inputs, because one input's is too noisy. */
const POOLED_INPUTS = 64;

export interface FactorBlock {
  span: Span;
  /** [groups, width]: the block's inputs in the factor's order, counted from the start of the span. */
  order: Int32Array;
  panels: Panel[];
}

export interface InputFactor {
  blocks: FactorBlock[];
  /** [groups, depth]: each input's mean if the Hessian is centred, and otherwise 0. */
  means: Float32Array;
  /** [groups, depth]: each input's mean square. */
  powers: Float32Array;
  /** [groups, depth]: the mean square of what the inputs rounded after it can't predict of each input. */
  residuals: Float32Array;
}

/** How many rows are worth sampling. */
export function rowsWanted(depth: number): number {
  const [[, width]] = spansOf(depth, BLOCK_WIDTH);
  return Math.max(env("HM", 2048), env("HN", 4) * width);
}

/** The inputs in `span` as [groups, width, rows], split into the rows to fit and those held out. */
function splitRows(
  engine: TensorEngine,
  sample: FloatTensor,
  span: Span,
  centred: boolean,
): Promise<Record<"fitted" | "heldOut" | "means", Matrix>> {
  const [rows] = sample.dims;
  const kept = rows - Math.min(HELD_OUT.most, Math.floor(rows * HELD_OUT.share));
  const [start, end, edge] = [...span, kept].map((value) => int64Tensor([value]));
  return engine.run("splitRows", { sample, start, end, edge, centred: floatTensor([Number(centred)], []) }, (f) => {
    const list = (value: number): string => f.constant(int64Tensor([value]));
    const columns = f.of("Slice", "sample", "start", "end", list(2));
    const means = f.of("Mul", f.of("ReduceMean", columns, list(0)), "centred");
    const part = (from: string, to: string, perm: number[]): string =>
      f.op("Transpose", [f.of("Sub", f.of("Slice", columns, from, to, list(0)), means)], { perm: ints(perm) });
    return { fitted: part(list(0), "edge", [1, 2, 0]), heldOut: part("edge", list(2 ** 31), [1, 0, 2]), means };
  });
}

/**
 * Adds a ridge to the diagonal, and returns the diagonal as it was. The ridge grows as rows get fewer, because the
 * correlations are then noisy. An input that is almost silent in the sample may not be so on other data, so its ridge
 * follows the typical input's power.
 */
function damp({ data, dims: [groups, width] }: Matrix, share: number): Float32Array {
  const diagonal = (at: number): number => at * width + (at % width);
  const variances = new Float32Array(groups * width).map((_, at) => data[diagonal(at)]);
  for (let start = 0; start < variances.length; start += width) {
    const active = [...variances.subarray(start, start + width)].filter((variance) => variance > 1e-20);
    const typical = active.length > 0 ? median(active) : 1;
    const F = env("HF", 0.5);
    for (let at = start; at < start + width; at++)
      data[diagonal(at)] += share * ((1 - F) * variances[at] + F * typical);
  }
  return variances;
}

/**
 * [groups, width], in the factor's order: each input's conditional variance ÷ its variance. A pivot is the conditional
 * variance in the fitted rows, and it is scaled by how the pivots near it compare with the held-out rows' errors.
 */
function conditionalShares({ order, factor }: Factored, variances: Float32Array, heldOut: Matrix): Float32Array {
  const [groups, height, width] = factor.dims;
  const shares = new Float32Array(groups * width);
  for (let group = 0; group < groups; group++) {
    const [top, first] = [group * height * width, group * width];
    const [errors, powers] = [new Float64Array(width), new Float64Array(width)];
    for (let row = width; row < height; row++) {
      const [solved, raw] = [top + row * width, (group * (height - width) + row - width) * width];
      for (let k = 0; k < width; k++) {
        errors[k] += factor.data[solved + k] * factor.data[solved + k];
        powers[k] += heldOut.data[raw + k] * heldOut.data[raw + k];
      }
    }
    const pivot = (k: number): number => factor.data[top + k * width + k] ** 2;
    for (const [start, end] of spansOf(width, POOLED_INPUTS)) {
      let [heldError, heldPower, fittedError, fittedPower] = [0, 0, 0, 0];
      for (let k = start; k < end; k++) {
        heldError += errors[k] * pivot(k);
        heldPower += powers[order[first + k]];
        fittedError += pivot(k);
        fittedPower += variances[first + order[first + k]];
      }
      const correction = heldPower > 0 ? heldError / heldPower / (fittedError / fittedPower) : 1;
      for (let k = start; k < end; k++) {
        const variance = variances[first + order[first + k]];
        shares[first + k] = variance > 0 ? Math.min(1, (correction * pivot(k)) / variance) : 1;
      }
    }
  }
  return shares;
}

/** Returns undefined if the sample is empty or not finite. `centred` leaves the means out, for a bias to absorb. */
export async function factorInput(
  engine: TensorEngine,
  sample: FloatTensor,
  { centred, damping }: { centred: boolean; damping: number },
): Promise<InputFactor | undefined> {
  const [rows, groups, depth] = sample.dims;
  if (!(rows > 0)) return undefined;
  const [means, powers, residuals] = [0, 1, 2].map(() => new Float32Array(groups * depth));
  const blocks: FactorBlock[] = [];
  for (const span of spansOf(depth, BLOCK_WIDTH)) {
    const split = await splitRows(engine, sample, span, centred);
    const [, width, fittedRows] = split.fitted.dims;
    const hessian = await engine.secondMoments(split.fitted);
    const variances = damp(hessian, damping + (SMALL_SAMPLE_RIDGE * width) / fittedRows);
    if (![variances, split.means.data].every((values) => values.every(Number.isFinite))) return undefined;
    const factored = await factorize(engine, hessian, [split.heldOut]);
    if (!factored) return undefined;
    const { order, factor } = factored;
    conditionalShares(factored, variances, split.heldOut).forEach((share, at) => {
      const group = Math.floor(at / width);
      const [inBlock, input] = [group * width, group * depth + span[0]].map((first) => first + order[at]);
      means[input] = split.means.data[inBlock];
      powers[input] = variances[inBlock] + means[input] ** 2;
      residuals[input] = share * variances[inBlock];
    });
    blocks.push({ span, order, panels: panelsOf(factor) });
    discard([split.fitted, hessian, factor]);
  }
  return { blocks, means, powers, residuals };
}
