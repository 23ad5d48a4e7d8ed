// Factors a Hessian X·Xᵀ ÷ rows + diag(ridge) as L·D·Lᵀ, with ones on L's diagonal. The factorization is blocked and
// left-looking, and takes each panel of the Hessian straight from X, so only its lower half is ever computed. JavaScript
// handles the squares on the diagonal, and ONNX Runtime's matrix products do the rest.

import { int } from "../../onnx/graph.js";
import { floatTensor, int64Tensor } from "../../onnx/tensor.js";
import { discard } from "../../runtime/session.js";
import { block, type Formula, type Matrix, type Span, setBlock, spansOf, type TensorEngine, zeros } from "./matrix.js";

export const PANEL_WIDTH = 64;

/** Some columns k of L. */
export interface Panel {
  span: Span;
  /** [groups, k, j]: L[j, k] for the j in the panel. It is 0 unless j > k. */
  within: Float32Array;
  /** [groups, j, k]: L[j, k] for the j after the panel. */
  after: Float32Array;
}

export interface Ldl {
  panels: Panel[];
  /** [groups, width]: the diagonal of D, which is each input's variance given the inputs before it. */
  pivots: Float32Array;
  /** [groups, width]: the squared errors of predicting each input from those before it, summed over the probes. */
  probeErrors: Float32Array;
}

/**
 * Factors the square at `corner` of `data`, `size` wide, into `within` and `pivots`. `solver` gets L⁻ᵀ·D⁻¹, which turns
 * the rows below the square into L's. Returns false if the square is not positive definite.
 */
function factorSquare(square: Float64Array, out: Record<"within" | "pivots" | "solver", Float32Array>): boolean {
  const size = out.pivots.length;
  const inverse = new Float64Array(size * size);
  for (let k = 0; k < size; k++) {
    const pivot = square[k * size + k];
    if (!(pivot > 0 && pivot < Infinity)) return false;
    out.pivots[k] = pivot;
    inverse[k * size + k] = 1;
    for (let j = k + 1; j < size; j++) {
      const factor = square[k * size + j] / pivot;
      out.within[k * size + j] = factor;
      for (let i = j; i < size; i++) square[j * size + i] -= factor * square[k * size + i];
      for (let i = 0; i <= k; i++) inverse[j * size + i] -= factor * inverse[k * size + i];
    }
    for (let i = 0; i <= k; i++) out.solver[i * size + k] = inverse[k * size + i] / pivot;
  }
  return true;
}

/** [groups, inputs from the panel on + probes, panel]: what the earlier panels leave of this one's columns. */
async function remainder(
  engine: TensorEngine,
  { inputs, probes, lower, pivots }: Record<"inputs" | "probes" | "lower" | "pivots", Matrix>,
  span: Span,
): Promise<Matrix> {
  const [[start], [, width, rows]] = [span, inputs.dims];
  const feeds = {
    own: block(inputs, span, [0, rows]),
    below: block(inputs, [start, width], [0, rows]),
    probes: block(probes, [0, probes.dims[1]], span),
    count: floatTensor([rows], []),
  };
  const writeMoments = (f: Formula): string => {
    const moments = f.of("Div", f.of("MatMul", "below", f.transposed("own")), "count");
    return f.op("Concat", [moments, "probes"], { axis: int(1) });
  };
  if (start === 0) return (await engine.run("moments of a panel", feeds, (f) => ({ rest: writeMoments(f) }))).rest;
  const solved = {
    ownRows: block(lower, span, [0, start]),
    rowsBelow: block(lower, [start, lower.dims[1]], [0, width]),
    pivots: block(pivots, [0, 1], [0, start]),
    start: int64Tensor([start]),
  };
  const { rest } = await engine.run("remainder of a panel", { ...feeds, ...solved }, (f) => {
    const [first, axis] = [0, 2].map((value) => f.constant(int64Tensor([value])));
    const left = f.of("Slice", "rowsBelow", first, "start", axis);
    return { rest: f.of("Sub", writeMoments(f), f.of("MatMul", left, f.transposed(f.of("Mul", "ownRows", "pivots")))) };
  });
  return rest;
}

/**
 * `inputs` is X [groups, width, rows], `ridge` is [groups, width], and `probes` [groups, count, width] are other rows of
 * the same inputs. Returns undefined if the Hessian is not positive definite in float32.
 */
export async function factorLdl(
  engine: TensorEngine,
  { inputs, ridge, probes }: { inputs: Matrix; ridge: Float32Array; probes: Matrix },
): Promise<Ldl | undefined> {
  const [groups, width] = inputs.dims;
  // The probes are solved as further rows of L.
  const lower = zeros([groups, width + probes.dims[1], width]);
  const [pivots, probeErrors] = [zeros([groups, 1, width]), new Float32Array(groups * width)];
  const panels: Panel[] = [];
  for (const span of spansOf(width, PANEL_WIDTH)) {
    const [start, end] = span;
    const rest = await remainder(engine, { inputs, probes, lower, pivots }, span);
    const [, height, size] = rest.dims;
    const [within, solver] = [zeros([groups, size, size]), zeros([groups, size, size])];
    for (let group = 0; group < groups; group++) {
      const square = Float64Array.from(rest.data.subarray(group * height * size, (group * height + size) * size));
      for (let k = 0; k < size; k++) square[k * size + k] += ridge[group * width + start + k];
      const part = ({ data }: Matrix): Float32Array => data.subarray(group * size * size, (group + 1) * size * size);
      const own = pivots.data.subarray(group * width + start, group * width + end);
      if (!factorSquare(square, { within: part(within), solver: part(solver), pivots: own })) return undefined;
    }
    const below = block(rest, [size, height], [0, size]);
    const solved = height > size ? await engine.product(below, solver) : below;
    setBlock(lower, end, start, solved);
    const errors = block(solved, [width - end, height - size], [0, size]).data;
    for (let group = 0, at = 0; group < groups; group++) {
      const first = group * width + start;
      for (let probe = 0; probe < probes.dims[1]; probe++) {
        for (let k = first; k < first + size; k++) probeErrors[k] += (errors[at++] * pivots.data[k]) ** 2;
      }
    }
    panels.push({ span, within: within.data, after: block(solved, [0, width - end], [0, size]).data });
    discard([rest]);
  }
  discard([lower]);
  return { panels, pivots: pivots.data, probeErrors };
}
