// Finds the output layer that shares its weights with an embedding table, as in most language models. Preparation and
// smoothing give the layer a transposed and rescaled copy, so the tie is found by value.

import { isOp } from "../../onnx/graph.js";
import type { FloatTensor } from "../../onnx/tensor.js";
import type { LinearLayer } from "./linear-layer.js";

export interface Tie {
  layer: LinearLayer;
  /** [width]: the table's columns are the layer's weights for each input, times these. Absent if all are 1. */
  factors?: Float32Array;
}

/** Float32 rounding explains a relative difference this large. */
const TOLERANCE = 1e-5;
/** Rows are compared this many at a time, so that the transposed reads stay in the CPU's cache. */
const ROWS_AT_ONCE = 32;

function factorsBetween(table: FloatTensor, { weight, outputAxis }: LinearLayer): Float32Array | undefined {
  const [rows, width] = table.dims;
  if (weight.dims.length !== 2 || weight.dims[outputAxis] !== rows || weight.dims[1 - outputAxis] !== width)
    return undefined;
  const [rowStride, columnStride] = outputAxis === 0 ? [width, 1] : [1, rows];
  const [entries, weights] = [table.data, weight.data];
  const factors = new Float32Array(width);
  for (let first = 0; first < rows; first += ROWS_AT_ONCE) {
    const end = Math.min(first + ROWS_AT_ONCE, rows);
    for (let column = 0; column < width; column++) {
      for (let row = first; row < end; row++) {
        const entry = entries[row * width + column];
        const value = weights[row * rowStride + column * columnStride];
        if (factors[column] === 0 && value !== 0) factors[column] = entry / value;
        if (!(Math.abs(entry - value * factors[column]) <= TOLERANCE * Math.abs(entry))) return undefined;
      }
    }
  }
  return factors.map((factor) => factor || 1);
}

const known = new WeakMap<FloatTensor, WeakMap<FloatTensor, Float32Array | undefined>>();

export function tieOf(table: FloatTensor, layers: Iterable<LinearLayer>): Tie | undefined {
  const byWeight = known.get(table) ?? new WeakMap<FloatTensor, Float32Array | undefined>();
  known.set(table, byWeight);
  for (const layer of layers) {
    if (!isOp(layer.node, "MatMul", "Gemm")) continue;
    if (!byWeight.has(layer.weight)) byWeight.set(layer.weight, factorsBetween(table, layer));
    const factors = byWeight.get(layer.weight);
    if (factors) return { layer, factors: factors.every((factor) => factor === 1) ? undefined : factors };
  }
  return undefined;
}
