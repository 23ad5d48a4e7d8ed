import type { Kernels } from "./kernels.js";
import { block, type Matrix, setBlock, spansOf, zeros } from "./matrix.js";

/** The columns that scalar code handles at a time. All work between such panels is matrix products. */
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
 * Blocked left-looking Cholesky. `stacked` [groups, size + extra, size] is a symmetric H on top of some rows B; the
 * result is L on top of B·L⁻ᵀ, where L·Lᵀ = H. What lies above L's diagonal means nothing.
 * Undefined if H is not positive definite in float32.
 */
export async function cholesky(kernels: Kernels, stacked: Matrix): Promise<Matrix | undefined> {
  const [, rows, size] = stacked.dims;
  const factor = zeros(stacked.dims);
  for (const span of spansOf(size, PANEL)) {
    const [start] = span;
    const [left, right] = [block(factor, [start, rows], [0, start]), block(factor, span, [0, start])];
    const panel = await kernels.minusProduct(block(stacked, [start, rows], span), left, right, true);
    if (!factorPanel(panel)) return undefined;
    setBlock(factor, start, start, panel);
  }
  return factor;
}
