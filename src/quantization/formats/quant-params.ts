// Quantization parameters: a tensor's scales and zero points, and the elements that share each of them.

import { elementCount, type FloatTensor, floatTensor } from "../../onnx/tensor.js";
import { roundHalfEven } from "../../util/math.js";

/** Which elements share a scale: all of them, each slice along `axis`, or runs of `groupSize` along it. */
export interface Granularity {
  axis?: number;
  groupSize?: number;
}

/** The values `(code - zeroPoint) * scale` for whole codes in [min, max], with a scale and zero point per part. */
export interface QuantParams extends Granularity {
  min: number;
  max: number;
  scales: Float32Array;
  zeroPoints: Int32Array;
  /** Every scale is a float16 value, and is stored as one. */
  halfScales?: true;
}

/** The shape of the scales, as DequantizeLinear wants it. */
export function scaleDims(dims: readonly number[], { axis, groupSize }: Granularity): number[] {
  if (axis === undefined) return [];
  if (groupSize === undefined) return [dims[axis]];
  return dims.with(axis, Math.ceil(dims[axis] / groupSize));
}

/** Visits the elements [start, end). The first uses the scale at index `part`, and the index grows by `step` each. */
type Visit = (start: number, end: number, part: number, step: 0 | 1) => void;

/** Walks a tensor in runs that are as long as its layout allows, so that inner loops need no table of indices. */
export function forEachRun(dims: readonly number[], { axis, groupSize }: Granularity, visit: Visit): void {
  const count = elementCount(dims);
  const [length, inner] = axis === undefined ? [1, count] : [dims[axis], elementCount(dims.slice(axis + 1))];
  const groups = Math.ceil(length / (groupSize ?? 1));
  for (let start = 0, outer = 0; start < count; start += length * inner, outer++) {
    if (inner === 1 && !groupSize) visit(start, start + length, 0, 1);
    else if (inner === 1 && groupSize) {
      for (let at = 0; at < length; at += groupSize) {
        visit(start + at, start + Math.min(at + groupSize, length), outer * groups + at / groupSize, 0);
      }
    } else {
      for (let position = 0, at = start; position < length; position++, at += inner) {
        if (groupSize) visit(at, at + inner, (outer * groups + Math.floor(position / groupSize)) * inner, 1);
        else visit(at, at + inner, position, 0);
      }
    }
  }
}

/** For each element, the index of its scale. */
export function scaleIndices(dims: readonly number[], granularity: Granularity): Int32Array {
  const indices = new Int32Array(elementCount(dims));
  forEachRun(dims, granularity, (start, end, first, step) => {
    for (let at = start, part = first; at < end; at++, part += step) indices[at] = part;
  });
  return indices;
}

/** Returns a function from the index of one element to the index of its scale. */
export function scaleIndexAt(dims: readonly number[], { axis, groupSize }: Granularity): (at: number) => number {
  if (axis === undefined) return () => 0;
  const [length, inner] = [dims[axis], elementCount(dims.slice(axis + 1))];
  return (at) => {
    const position = Math.floor(at / inner) % length;
    if (!groupSize) return position;
    const firstGroup = Math.floor(at / (inner * length)) * Math.ceil(length / groupSize);
    return (firstGroup + Math.floor(position / groupSize)) * inner + (at % inner);
  };
}

/** Quantizes exactly as QuantizeLinear does: a float32 division, ties to even, then saturation. */
export function quantize(tensor: FloatTensor, quantParams: QuantParams): Int32Array {
  const { data } = tensor;
  const { scales, zeroPoints, min, max } = quantParams;
  const codes = new Int32Array(data.length);
  forEachRun(tensor.dims, quantParams, (start, end, first, step) => {
    for (let at = start, part = first; at < end; at++, part += step) {
      const code = roundHalfEven(Math.fround(data[at] / scales[part])) + zeroPoints[part];
      codes[at] = Math.max(min, Math.min(code, max));
    }
  });
  return codes;
}

export function dequantize(codes: Int32Array, dims: readonly number[], quantParams: QuantParams): FloatTensor {
  const { scales, zeroPoints } = quantParams;
  const values = new Float32Array(codes.length);
  forEachRun(dims, quantParams, (start, end, first, step) => {
    for (let at = start, part = first; at < end; at++, part += step) {
      values[at] = (codes[at] - zeroPoints[part]) * scales[part];
    }
  });
  return floatTensor(values, dims);
}
