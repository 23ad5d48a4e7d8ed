import { roundHalfEven } from "../../util/math.js";
import type { FinetuneOptions } from "../config/params.js";
import { factorize, PANEL } from "../linalg/cholesky.js";
import { block, type Matrix, type Span, spansOf, zeros } from "../linalg/matrix.js";
import type { TensorEngine } from "../linalg/tensor-engine.js";
import { type Problem, type SolverContext, writeDelta, writeSlope } from "./reconstruction/problem.js";

/*
 * GPTQ (Frantar et al. 2022) rounds one input's weights at a time, and lets the rest make up for the error. It is
 * written here as Babai's nearest plane, which is the same and needs no inverse (Chen et al. 2025): with gram = L·Lᵀ,
 * the loss is ‖Δ·L − pull·L⁻ᵀ‖², and L is triangular. Coordinate descent follows (Behdin et al. 2023, QuantEase).
 */

const clamp = (value: number, low: number, high: number): number => Math.max(low, Math.min(value, high));

interface Sweep {
  factor: Matrix;
  /** [groups, outputs, depth, 4]: each weight's error, step, lowest and highest, with inputs in the factor's order. */
  choices: Float32Array;
  /** These two are in that order as well. `deltas` is Δ so far. */
  deltas: Matrix;
  moves: Matrix;
}

/** A panel then reads one short stretch of memory for each channel. */
function orderedChoices({ error, step, lowest, highest }: Problem, order: Int32Array): Float32Array {
  const [groups, outputs, depth] = error.dims;
  const [errors, steps, lows, highs] = [error.data, step.data, lowest.data, highest.data];
  const choices = new Float32Array(4 * errors.length);
  for (let channel = 0, to = 0; channel < groups * outputs; channel++) {
    const first = Math.floor(channel / outputs) * depth;
    for (let input = 0; input < depth; input++, to += 4) {
      const at = channel * depth + order[first + input];
      choices[to] = errors[at];
      choices[to + 1] = steps[at];
      choices[to + 2] = lows[at];
      choices[to + 3] = highs[at];
    }
  }
  return choices;
}

/** Each rounding waits for the one before it, so this many channels take turns to keep the CPU busy. */
const INTERLEAVED = 8;

/** `aims` [groups, outputs, panel] is what Δ·L should come to in the panel, less the later inputs' share. */
function roundPanel({ factor, choices, deltas, moves }: Sweep, [start, end]: Span, aims: Matrix): void {
  const [groups, outputs, depth] = moves.dims;
  const [aim, lower, moved, shifted, width] = [aims.data, factor.data, moves.data, deltas.data, end - start];
  for (let group = 0; group < groups; group++) {
    const last = (group + 1) * outputs;
    for (let top = group * outputs; top < last; top += INTERLEAVED) {
      const bottom = Math.min(top + INTERLEAVED, last);
      for (let column = width - 1; column >= 0; column--) {
        const row = ((group * factor.dims[1] + start + column) * depth + start) | 0;
        const inverse = 1 / lower[row + column];
        for (let channel = top; channel < bottom; channel++) {
          const first = (channel * width) | 0;
          const at = (channel * depth + start + column) | 0;
          const error = choices[4 * at];
          const step = choices[4 * at + 1];
          const ideal = roundHalfEven((aim[first + column] * inverse - error) / step);
          const move = clamp(ideal, choices[4 * at + 2], choices[4 * at + 3]);
          const delta = error + step * move;
          moved[at] = move;
          shifted[at] = delta;
          for (let k = 0; k < column; k++) aim[first + k] -= delta * lower[row + k];
        }
      }
    }
  }
}

/** The sweep starts with the strongest inputs, at the end of the order. */
async function sweep(engine: TensorEngine, problem: Problem): Promise<Matrix> {
  const { dims } = problem.crossTerm;
  const [groups, outputs, depth] = dims;
  const factored = problem.factored ?? (await factorize(engine, problem.hessian, [problem.crossTerm]));
  if (!factored) return zeros(dims);
  const { order, factor } = factored;
  const state = { factor, choices: orderedChoices(problem, order), deltas: zeros(dims), moves: zeros(dims) };
  for (const span of spansOf(depth, PANEL).reverse()) {
    const later: Span = [span[1], depth];
    const aims = await engine.minusProduct(
      block(factor, [depth, depth + outputs], span),
      block(state.deltas, [0, outputs], later),
      block(factor, later, span),
    );
    roundPanel(state, span, aims);
  }
  // Δ has served its purpose, and its memory takes the moves in the inputs' own order.
  const [ordered, moves] = [state.moves.data, state.deltas.data];
  for (let channel = 0, at = 0; channel < groups * outputs; channel++) {
    const first = Math.floor(channel / outputs) * depth;
    for (let input = 0; input < depth; input++) moves[channel * depth + order[first + input]] = ordered[at++];
  }
  return state.deltas;
}

function subtractScaled(
  from: Float32Array,
  first: number,
  row: Float32Array,
  start: number,
  count: number,
  by: number,
): void {
  let k = 0;
  // V8 does not unroll loops by itself.
  for (; k + 4 <= count; k += 4) {
    const to = (first + k) | 0;
    const at = (start + k) | 0;
    from[to] -= by * row[at];
    from[(to + 1) | 0] -= by * row[(at + 1) | 0];
    from[(to + 2) | 0] -= by * row[(at + 2) | 0];
    from[(to + 3) | 0] -= by * row[(at + 3) | 0];
  }
  for (; k < count; k++) from[first + k] -= by * row[start + k];
}

/** Gives each weight in turn its best code. `downhill` is pull − Δ·gram, and is kept so. */
function descend(problem: Problem, moves: Matrix, downhill: Float32Array, rounds: number): void {
  const [groups, outputs, depth] = moves.dims;
  const [hessian, step, lowest, highest] = [
    problem.hessian.data,
    problem.step.data,
    problem.lowest.data,
    problem.highest.data,
  ];
  const diagonal = new Float32Array(groups * depth).map((_, at) => hessian[at * depth + (at % depth)]);
  for (let channel = 0; channel < groups * outputs; channel++) {
    const [first, inputs] = [channel * depth, Math.floor(channel / outputs) * depth];
    for (let round = 0, moved = true; round < rounds && moved; round++) {
      moved = false;
      for (let input = 0, at = first, row = inputs * depth; input < depth; input++, at++, row += depth) {
        const unit = diagonal[inputs + input] * step[at];
        if (!(2 * Math.abs(downhill[at]) > unit)) continue;
        const move = clamp(moves.data[at] + roundHalfEven(downhill[at] / unit), lowest[at], highest[at]);
        const change = (move - moves.data[at]) * step[at];
        if (change === 0) continue;
        moves.data[at] = move;
        moved = true;
        subtractScaled(downhill, first, hessian, row, depth, change);
      }
    }
  }
}

export async function gptq(
  problem: Problem,
  { rounds }: FinetuneOptions<"gptq">,
  context: SolverContext,
): Promise<Matrix> {
  const moves = await sweep(context.engine, problem);
  const { error, step, hessian, crossTerm } = problem;
  const { downhill } = await context.engine.run("downhill", { error, step, moves, hessian, crossTerm }, (f) => ({
    downhill: f.of("Neg", writeSlope(f, writeDelta(f, "moves"))),
  }));
  descend(problem, moves, downhill.data, rounds);
  return moves;
}
