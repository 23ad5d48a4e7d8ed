// GPTQ (Frantar et al. 2022) rounds one input's weights at a time, and lets the remaining weights compensate for the
// error. It is written here as Babai's nearest plane, which is equivalent and needs no inverse (Chen et al. 2025): with
// hessian = L·Lᵀ, the loss is ‖Δ·L − crossTerm·L⁻ᵀ‖². Coordinate descent follows (QuantEase; Behdin et al. 2023). The
// Hessian is [groups, depth, depth]; Δ, the cross term and the offsets are [groups, outputs, depth].

import { roundHalfEven } from "../../util/math.js";
import { factorize, PANEL } from "../linalg/cholesky.js";
import { block, type Matrix, type Span, spansOf, type TensorEngine, zeros } from "../linalg/matrix.js";
import { type Problem, type SolverContext, writeDelta, writeLossGradient } from "./reconstruction/problem.js";

const DEFAULT_ROUNDS = 4;

const clamp = (value: number, low: number, high: number): number => Math.max(low, Math.min(value, high));

/** Returns each weight's offset from its nearest code. */
export async function gptq(
  problem: Problem,
  { rounds = DEFAULT_ROUNDS }: { rounds?: number },
  context: SolverContext,
): Promise<Matrix> {
  const offsets = await sweep(context.engine, problem);
  const { error, step, hessian, crossTerm } = problem;
  const { antigradient } = await context.engine.run(
    "antigradient",
    { error, step, offsets, hessian, crossTerm },
    (f) => ({
      antigradient: f.of("Neg", writeLossGradient(f, writeDelta(f, "offsets"))),
    }),
  );
  coordinateDescent(problem, offsets, antigradient.data, rounds);
  return offsets;
}

interface Sweep {
  factor: Matrix;
  /** [groups, outputs, depth, 4]: each weight's error, step, lowest and highest, with inputs in the factor's order. */
  choices: Float32Array;
  /** Δ so far, and the offsets chosen so far. Both are in the factor's order too. */
  deltas: Matrix;
  offsets: Matrix;
}

/** Interleaves the choices in the factor's order, so that a panel reads one short run of memory per channel. */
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

/** Each rounding depends on the one before it, so this many channels are interleaved to keep the CPU busy. */
const INTERLEAVED = 8;

/**
 * Rounds one panel. `targets` [groups, outputs, panel] is the ideal Δ·L, minus the part from inputs already rounded.
 */
function roundPanel({ factor, choices, deltas, offsets }: Sweep, [start, end]: Span, targets: Matrix): void {
  const [groups, outputs, depth] = offsets.dims;
  const [target, lower, offsetData, deltaData, width] = [
    targets.data,
    factor.data,
    offsets.data,
    deltas.data,
    end - start,
  ];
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
          const ideal = roundHalfEven((target[first + column] * inverse - error) / step);
          const offset = clamp(ideal, choices[4 * at + 2], choices[4 * at + 3]);
          const delta = error + step * offset;
          offsetData[at] = offset;
          deltaData[at] = delta;
          for (let k = 0; k < column; k++) target[first + k] -= delta * lower[row + k];
        }
      }
    }
  }
}

/** Rounds every input once, starting with the inputs of highest power (GPTQ's act-order), which the factor has last. */
async function sweep(engine: TensorEngine, problem: Problem): Promise<Matrix> {
  const { dims } = problem.crossTerm;
  const [groups, outputs, depth] = dims;
  const factored = problem.factored ?? (await factorize(engine, problem.hessian, [problem.crossTerm]));
  if (!factored) return zeros(dims);
  const { order, factor } = factored;
  const state = { factor, choices: orderedChoices(problem, order), deltas: zeros(dims), offsets: zeros(dims) };
  for (const span of spansOf(depth, PANEL).reverse()) {
    const later: Span = [span[1], depth];
    const targets = await engine.minusProduct(
      block(factor, [depth, depth + outputs], span),
      block(state.deltas, [0, outputs], later),
      block(factor, later, span),
    );
    roundPanel(state, span, targets);
  }
  // Δ is no longer needed, so its buffer is reused for the offsets in the inputs' original order.
  const [ordered, offsets] = [state.offsets.data, state.deltas.data];
  for (let channel = 0, at = 0; channel < groups * outputs; channel++) {
    const first = Math.floor(channel / outputs) * depth;
    for (let input = 0; input < depth; input++) offsets[channel * depth + order[first + input]] = ordered[at++];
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

/** Gives each weight in turn its best code, and keeps `antigradient` equal to crossTerm − Δ·hessian. */
function coordinateDescent(problem: Problem, offsets: Matrix, antigradient: Float32Array, rounds: number): void {
  const [groups, outputs, depth] = offsets.dims;
  const [hessian, step] = [problem.hessian.data, problem.step.data];
  const [lowest, highest] = [problem.lowest.data, problem.highest.data];
  const diagonal = new Float32Array(groups * depth).map((_, at) => hessian[at * depth + (at % depth)]);
  for (let channel = 0; channel < groups * outputs; channel++) {
    const [first, inputs] = [channel * depth, Math.floor(channel / outputs) * depth];
    for (let round = 0, changed = true; round < rounds && changed; round++) {
      changed = false;
      for (let input = 0, at = first, row = inputs * depth; input < depth; input++, at++, row += depth) {
        const unit = diagonal[inputs + input] * step[at];
        if (!(2 * Math.abs(antigradient[at]) > unit)) continue;
        const offset = clamp(offsets.data[at] + roundHalfEven(antigradient[at] / unit), lowest[at], highest[at]);
        const change = (offset - offsets.data[at]) * step[at];
        if (change === 0) continue;
        offsets.data[at] = offset;
        changed = true;
        subtractScaled(antigradient, first, hessian, row, depth, change);
      }
    }
  }
}
