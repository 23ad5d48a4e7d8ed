import type { Random } from "../../util/random.js";

/** Draws from the standard normal distribution (Box and Muller, 1958). */
export function gaussian(random: Random): number {
  return Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
}

/** Draws an index, with a probability in proportion to its weight. */
export function pickWeighted(weights: readonly number[], random: Random): number {
  let rest = random() * sum(weights);
  for (let index = 0; index < weights.length; index++) {
    rest -= weights[index];
    if (rest < 0) return index;
  }
  return weights.length - 1;
}

export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

/** The first of the items with the highest score. */
export function highest<Item>(items: readonly Item[], score: (item: Item) => number): Item {
  const scores = items.map(score);
  return items[scores.reduce((best, value, index) => (value > scores[best] ? index : best), 0)];
}

/** Picks at most `count` evenly spaced items. */
export function subsample<Item>(items: readonly Item[], count: number): Item[] {
  const kept = Math.min(count, items.length);
  return Array.from({ length: kept }, (_, index) => items[Math.floor(((index + 0.5) * items.length) / kept)]);
}

/** A lower triangular matrix, or the lower half of a symmetric one. Row i holds i + 1 numbers. */
export type Triangle = Float64Array[];

export function triangle(size: number, entry: (row: number, column: number) => number): Triangle {
  const cells = new Float64Array((size * (size + 1)) / 2);
  return Array.from({ length: size }, (_, row) => {
    const start = (row * (row + 1)) / 2;
    for (let column = 0; column <= row; column++) cells[start + column] = entry(row, column);
    return cells.subarray(start, start + row + 1);
  });
}

/** Replaces a positive definite matrix by its Cholesky factor L. A pivot lost to rounding is kept positive. */
export function choleskyInPlace(matrix: Triangle): Triangle {
  matrix.forEach((row, last) => {
    for (let column = 0; column < last; column++) {
      row[column] = (row[column] - dot(row, matrix[column], column)) / matrix[column][column];
    }
    row[last] = Math.sqrt(Math.max(row[last] - dot(row, row, last), 1e-12 * row[last]));
  });
  return matrix;
}

/** Replaces `vector` by L⁻¹ `vector`. A shorter vector uses only the leading block of L. */
export function solveInPlace(lower: Triangle, vector: Float64Array): Float64Array {
  for (let row = 0; row < vector.length; row++) {
    vector[row] = (vector[row] - dot(lower[row], vector, row)) / lower[row][row];
  }
  return vector;
}

/** The dot product of the entries from `start` up to `end`. */
export function dot(a: Float64Array, b: Float64Array, end = a.length, start = 0): number {
  let total = 0;
  for (let index = start; index < end; index++) total += a[index] * b[index];
  return total;
}
