import { elementCount, type FloatTensor, floatTensor } from "../onnx/tensor.js";

/** Which elements share a scale: all of them, each slice along `axis`, or runs of `groupSize` along it. */
export interface Partition {
  axis?: number;
  groupSize?: number;
}

/** The values `(code - zeroPoint) * scale` for whole codes in [min, max], with a scale and zero point per part. */
export interface Grid extends Partition {
  min: number;
  max: number;
  scales: Float32Array;
  zeroPoints: Int32Array;
}

/** The shape of the scales, as DequantizeLinear wants it. */
export function scaleDims(dims: readonly number[], { axis, groupSize }: Partition): number[] {
  if (axis === undefined) return [];
  if (groupSize === undefined) return [dims[axis]];
  return dims.with(axis, Math.ceil(dims[axis] / groupSize));
}

/** For each element, the index of its scale. */
export function scaleIndices(dims: readonly number[], { axis, groupSize }: Partition): Int32Array {
  const indices = new Int32Array(elementCount(dims));
  if (axis === undefined) return indices;
  const inner = elementCount(dims.slice(axis + 1));
  const groups = Math.ceil(dims[axis] / (groupSize ?? 1));
  for (let at = 0, outer = 0; at < indices.length; outer++) {
    for (let position = 0; position < dims[axis]; position++) {
      const first = groupSize ? (outer * groups + Math.floor(position / groupSize)) * inner : position;
      for (let offset = 0; offset < inner; offset++) indices[at++] = groupSize ? first + offset : first;
    }
  }
  return indices;
}

/** Adding 1.5·2^52 pushes the fraction out of a double, so the hardware rounds it, ties to even. */
const ROUNDER = 6755399441055744;

export function roundHalfEven(value: number): number {
  return value + ROUNDER - ROUNDER;
}

/** As QuantizeLinear does it: a float32 division, ties to even, then saturation. */
export function quantize(tensor: FloatTensor, grid: Grid): Int32Array {
  const { data } = tensor;
  const { scales, zeroPoints, min, max } = grid;
  const codes = scaleIndices(tensor.dims, grid);
  for (let at = 0; at < codes.length; at++) {
    const part = codes[at];
    const code = roundHalfEven(Math.fround(data[at] / scales[part])) + zeroPoints[part];
    codes[at] = Math.max(min, Math.min(code, max));
  }
  return codes;
}

export function dequantize(codes: Int32Array, dims: readonly number[], grid: Grid): FloatTensor {
  const parts = scaleIndices(dims, grid);
  const values = new Float32Array(codes.length);
  for (let at = 0; at < codes.length; at++) {
    values[at] = (codes[at] - grid.zeroPoints[parts[at]]) * grid.scales[parts[at]];
  }
  return floatTensor(values, dims);
}
