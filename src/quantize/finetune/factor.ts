import { cholesky } from "./cholesky.js";
import type { Kernels } from "./kernels.js";
import { type Matrix, zeros } from "./matrix.js";

/** A gram as L·Lᵀ, with its inputs in `order`. */
export interface Factored {
  /** [groups, depth]: each group's inputs from the weakest to the strongest. */
  order: Int32Array;
  /** [groups, depth + rows, depth]: L on top of each given row times L⁻ᵀ. */
  factor: Matrix;
}

/** A gram summed in float32 can fall just short of positive definite. */
const BOOSTS = [1, 1.001, 1.03, 2];

function inputOrder({ data, dims: [groups, depth] }: Matrix): Int32Array {
  const order = new Int32Array(groups * depth).map((_, at) => at % depth);
  for (let start = 0; start < order.length; start += depth) {
    const power = (input: number): number => data[(start + input) * depth + input];
    order.subarray(start, start + depth).sort((a, b) => power(a) - power(b) || a - b);
  }
  return order;
}

/** The gram on top of the other matrices, with inputs in `order` and the diagonal multiplied by `boost`. */
function stack(gram: Matrix, below: Matrix[], order: Int32Array, boost: number): Matrix {
  const [groups, depth] = gram.dims;
  const stacked = zeros([groups, below.reduce((sum, { dims }) => sum + dims[1], depth), depth]);
  const target = stacked.data;
  for (let group = 0, at = 0; group < groups; group++) {
    const first = group * depth;
    for (const matrix of [gram, ...below]) {
      const { data, dims } = matrix;
      for (let row = 0; row < dims[1]; row++, at += depth) {
        const start = (group * dims[1] + (matrix === gram ? order[first + row] : row)) * depth;
        for (let column = 0; column < depth; column++) target[at + column] = data[start + order[first + column]];
        if (matrix === gram) target[at + row] *= boost;
      }
    }
  }
  return stacked;
}

/** Factors `gram` [groups, depth, depth], and solves the rows of `below` against it. Undefined if damping can't help. */
export async function factorize(kernels: Kernels, gram: Matrix, below: Matrix[]): Promise<Factored | undefined> {
  const order = inputOrder(gram);
  for (const boost of BOOSTS) {
    const factor = await cholesky(kernels, stack(gram, below, order, boost));
    if (factor) return { order, factor };
  }
  return undefined;
}
