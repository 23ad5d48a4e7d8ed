import { roundHalfEven } from "../grid.js";
import { cholesky, PANEL } from "./cholesky.js";
import type { Kernels } from "./kernels.js";
import { block, type Matrix, type Span, spansOf, zeros } from "./matrix.js";
import type { FinetuneOptions } from "./options.js";
import { type Problem, type Workbench, writeDelta, writeSlope } from "./problem.js";

/*
 * GPTQ (Frantar et al. 2022) rounds one input's weights at a time, and lets the rest make up for the error. It is
 * written here as Babai's nearest plane, which is the same and needs no inverse (Chen et al. 2025): with gram = L·Lᵀ,
 * the loss is ‖Δ·L − pull·L⁻ᵀ‖², and L is triangular. Coordinate descent follows (Behdin et al. 2023, QuantEase).
 */

/** [groups, depth]: each group's inputs from the weakest to the strongest. The sweep starts at the end. */
function inputOrder({ data, dims: [groups, depth] }: Matrix): Int32Array {
  const order = new Int32Array(groups * depth).map((_, at) => at % depth);
  for (let start = 0; start < order.length; start += depth) {
    const power = (input: number): number => data[(start + input) * depth + input];
    order.subarray(start, start + depth).sort((a, b) => power(a) - power(b) || a - b);
  }
  return order;
}

/** The gram on top of the pull, with inputs in `order` and the diagonal multiplied by `boost`. */
function stack({ gram, pull }: Problem, order: Int32Array, boost: number): Matrix {
  const [groups, outputs, depth] = pull.dims;
  const stacked = zeros([groups, depth + outputs, depth]);
  for (let group = 0, at = 0; group < groups; group++) {
    const first = group * depth;
    for (let row = 0; row < depth + outputs; row++, at += depth) {
      const { data } = row < depth ? gram : pull;
      const start = (row < depth ? first + order[first + row] : group * outputs + row - depth) * depth;
      for (let column = 0; column < depth; column++) stacked.data[at + column] = data[start + order[first + column]];
      if (row < depth) stacked.data[at + row] *= boost;
    }
  }
  return stacked;
}

interface Sweep {
  order: Int32Array;
  factor: Matrix;
  /** Δ so far, with inputs in `order`. */
  deltas: Matrix;
  moves: Matrix;
}

/** `aims` [groups, outputs, panel] is what Δ·L should come to in the panel, less the later inputs' share. */
function roundPanel(problem: Problem, { order, factor, deltas, moves }: Sweep, [start, end]: Span, aims: Matrix): void {
  const [groups, outputs, depth] = moves.dims;
  const [error, step, lowest, highest] = [
    problem.error.data,
    problem.step.data,
    problem.lowest.data,
    problem.highest.data,
  ];
  const [aim, lower, width] = [aims.data, factor.data, end - start];
  for (let channel = 0; channel < groups * outputs; channel++) {
    const group = Math.floor(channel / outputs);
    const first = channel * width;
    for (let column = width - 1; column >= 0; column--) {
      const row = (group * (depth + outputs) + start + column) * depth + start;
      const at = channel * depth + order[group * depth + start + column];
      const ideal = (aim[first + column] / lower[row + column] - error[at]) / step[at];
      const move = Math.max(lowest[at], Math.min(roundHalfEven(ideal), highest[at]));
      const delta = error[at] + step[at] * move;
      moves.data[at] = move;
      deltas.data[channel * depth + start + column] = delta;
      for (let k = 0; k < column; k++) aim[first + k] -= delta * lower[row + k];
    }
  }
}

/** A gram summed in float32 can fall just short of positive definite. */
const BOOSTS = [1, 1.001, 1.03, 2];

async function sweep(kernels: Kernels, problem: Problem): Promise<Matrix> {
  const { dims } = problem.pull;
  const [, outputs, depth] = dims;
  const [order, deltas, moves] = [inputOrder(problem.gram), zeros(dims), zeros(dims)];
  let factor: Matrix | undefined;
  for (const boost of BOOSTS) factor ??= await cholesky(kernels, stack(problem, order, boost));
  if (!factor) return moves;
  for (const span of spansOf(depth, PANEL).reverse()) {
    const later: Span = [span[1], depth];
    const aims = await kernels.minusProduct(
      block(factor, [depth, depth + outputs], span),
      block(deltas, [0, outputs], later),
      block(factor, later, span),
    );
    roundPanel(problem, { order, factor, deltas, moves }, span, aims);
  }
  return moves;
}

/** Gives each weight in turn its best code. `downhill` is pull − Δ·gram, and is kept so. */
function descend(problem: Problem, moves: Matrix, downhill: Float32Array, rounds: number): void {
  const [groups, outputs, depth] = moves.dims;
  const [gram, step, lowest, highest] = [
    problem.gram.data,
    problem.step.data,
    problem.lowest.data,
    problem.highest.data,
  ];
  for (let channel = 0; channel < groups * outputs; channel++) {
    const [first, square] = [channel * depth, Math.floor(channel / outputs) * depth * depth];
    for (let round = 0, moved = true; round < rounds && moved; round++) {
      moved = false;
      for (let input = 0, at = first, row = square; input < depth; input++, at++, row += depth) {
        const unit = gram[row + input] * step[at];
        if (!(2 * Math.abs(downhill[at]) > unit)) continue;
        const move = Math.max(lowest[at], Math.min(moves.data[at] + roundHalfEven(downhill[at] / unit), highest[at]));
        const change = (move - moves.data[at]) * step[at];
        if (change === 0) continue;
        moves.data[at] = move;
        moved = true;
        for (let k = 0; k < depth; k++) downhill[first + k] -= change * gram[row + k];
      }
    }
  }
}

export async function gptq(problem: Problem, { rounds }: FinetuneOptions<"gptq">, bench: Workbench): Promise<Matrix> {
  const moves = await sweep(bench.kernels, problem);
  const { error, step, gram, pull } = problem;
  const { downhill } = await bench.kernels.run("downhill", { error, step, moves, gram, pull }, (f) => ({
    downhill: f.of("Neg", writeSlope(f, writeDelta(f, "moves"))),
  }));
  descend(problem, moves, downhill.data, rounds);
  return moves;
}
