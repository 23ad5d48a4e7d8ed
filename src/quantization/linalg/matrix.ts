import { elementCount, type FloatTensor, floatTensor } from "../../onnx/tensor.js";

/** [groups, rows, columns]: a matrix for each group of a layer. */
export type Matrix = FloatTensor;

/** From the first index up to, and without, the second. */
export type Span = readonly [number, number];

export function zeros(dims: readonly number[]): Matrix {
  return floatTensor(new Float32Array(elementCount(dims)), dims);
}

/** Cuts 0 … length into the fewest spans of at most `longest`, all about as long. */
export function spansOf(length: number, longest: number): Span[] {
  const count = Math.ceil(length / longest);
  const edge = (index: number): number => Math.round((index * length) / count);
  return Array.from({ length: count }, (_, index) => [edge(index), edge(index + 1)]);
}

function copy(from: Float32Array, start: number, to: Float32Array, at: number, count: number): void {
  // Making a view costs more than copying a short run.
  if (count > 48) to.set(from.subarray(start, start + count), at);
  else for (let k = 0; k < count; k++) to[at + k] = from[start + k];
}

/** A part of each group's matrix. The whole is returned as it is, without a copy. */
export function block(matrix: Matrix, [top, bottom]: Span, [left, right]: Span): Matrix {
  const [groups, rows, columns] = matrix.dims;
  const dims = [groups, bottom - top, right - left];
  if (dims[2] === columns && (groups === 1 || dims[1] === rows)) {
    return floatTensor(matrix.data.subarray(top * columns, top * columns + elementCount(dims)), dims);
  }
  const part = zeros(dims);
  for (let group = 0, at = 0; group < groups; group++) {
    for (let row = top; row < bottom; row++, at += dims[2]) {
      copy(matrix.data, (group * rows + row) * columns + left, part.data, at, dims[2]);
    }
  }
  return part;
}

export function columnsOf(matrix: Matrix, columns: Span): Matrix {
  return block(matrix, [0, matrix.dims[1]], columns);
}

/** Writes `part` into each group, with its first entry at row `top` and column `left`. */
export function setBlock(matrix: Matrix, top: number, left: number, part: Matrix): void {
  const [groups, rows, width] = part.dims;
  for (let group = 0, at = 0; group < groups; group++) {
    for (let row = top; row < top + rows; row++, at += width) {
      copy(part.data, at, matrix.data, (group * matrix.dims[1] + row) * matrix.dims[2] + left, width);
    }
  }
}

export function subtractFromRows({ data, dims }: Matrix, amounts: ArrayLike<number>): void {
  const columns = dims[2];
  for (let row = 0; row < amounts.length; row++) {
    const amount = Math.fround(amounts[row]);
    for (let at = row * columns, end = at + columns; at < end; at++) data[at] -= amount;
  }
}

export function scaleRows({ data, dims: [groups, rows, columns] }: Matrix, [top, bottom]: Span, by: number): void {
  for (let group = 0; group < groups; group++) {
    const end = (group * rows + bottom) * columns;
    for (let at = (group * rows + top) * columns; at < end; at++) data[at] *= by;
  }
}
