import { block, type Matrix, setBlock, spansOf, type TensorEngine, zeros } from "./matrix.js";

/** A Hessian factored as L·Lᵀ, with its inputs in `order`. */
export interface Factored {
  /** [groups, depth]: each group's inputs, sorted by rising diagonal entry. */
  order: Int32Array;
  /** [groups, depth + extra, depth]: L, stacked on B·L⁻ᵀ for the extra rows B. */
  factor: Matrix;
}

/** A Hessian summed in float32 can fall just short of positive definite, so these factors on its diagonal are tried. */
const DIAGONAL_BOOSTS = [1, 1.001, 1.03, 2];

function inputOrder({ data, dims: [groups, depth] }: Matrix): Int32Array {
  const order = new Int32Array(groups * depth).map((_, at) => at % depth);
  for (let start = 0; start < order.length; start += depth) {
    const power = (input: number): number => data[(start + input) * depth + input];
    order.subarray(start, start + depth).sort((a, b) => power(a) - power(b) || a - b);
  }
  return order;
}

/** Stacks the Hessian on the other matrices, with inputs in `order` and the diagonal multiplied by `boost`. */
function stack(hessian: Matrix, below: Matrix[], order: Int32Array, boost: number): Matrix {
  const [groups, depth] = hessian.dims;
  const stacked = zeros([groups, below.reduce((sum, { dims }) => sum + dims[1], depth), depth]);
  const target = stacked.data;
  for (let group = 0, at = 0; group < groups; group++) {
    const first = group * depth;
    for (const matrix of [hessian, ...below]) {
      const { data, dims } = matrix;
      for (let row = 0; row < dims[1]; row++, at += depth) {
        const start = (group * dims[1] + (matrix === hessian ? order[first + row] : row)) * depth;
        for (let column = 0; column < depth; column++) target[at + column] = data[start + order[first + column]];
        if (matrix === hessian) target[at + row] *= boost;
      }
    }
  }
  return stacked;
}

/** Factors `hessian` [groups, depth, depth] and solves the rows of `below` against it. Returns undefined on failure. */
export async function factorize(engine: TensorEngine, hessian: Matrix, below: Matrix[]): Promise<Factored | undefined> {
  const order = inputOrder(hessian);
  for (const boost of DIAGONAL_BOOSTS) {
    const factor = await cholesky(engine, stack(hessian, below, order, boost));
    if (factor) return { order, factor };
  }
  return undefined;
}

/** Scalar code handles this many columns at a time. All work between such panels is done by matrix products. */
export const PANEL = 24;

/** Factors the square on top of each group's panel in place, and solves the rows below against it. */
function factorPanel({ data, dims: [groups, rows, width] }: Matrix): boolean {
  for (let group = 0; group < groups; group++) {
    const top = group * rows * width;
    for (let column = 0; column < width; column++) {
      const pivotRow = top + column * width;
      let inverse = 0;
      for (let row = pivotRow; row < top + rows * width; row += width) {
        let rest = data[row + column];
        for (let k = 0; k < column; k++) rest -= data[row + k] * data[pivotRow + k];
        if (row === pivotRow) {
          if (!(rest > 0)) return false;
          inverse = 1 / Math.sqrt(rest);
        }
        data[row + column] = rest * inverse;
      }
    }
  }
  return true;
}

/**
 * Blocked left-looking Cholesky. `stacked` [groups, size + extra, size] is a symmetric H on top of some rows B. The
 * result is L on top of B·L⁻ᵀ, where L·Lᵀ = H; the entries above L's diagonal are garbage. Returns undefined if H is
 * not positive definite in float32.
 */
export async function cholesky(engine: TensorEngine, stacked: Matrix): Promise<Matrix | undefined> {
  const [, rows, size] = stacked.dims;
  const factor = zeros(stacked.dims);
  for (const span of spansOf(size, PANEL)) {
    const [start] = span;
    const [left, right] = [block(factor, [start, rows], [0, start]), block(factor, span, [0, start])];
    const panel = await engine.minusProduct(block(stacked, [start, rows], span), left, right, true);
    if (!factorPanel(panel)) return undefined;
    setBlock(factor, start, start, panel);
  }
  return factor;
}
