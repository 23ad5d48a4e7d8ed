import { fromFloat16Bits, type Tensor } from "../onnx/tensor.js";
import { decibels } from "../util/math.js";

export function asFloats({ type, data }: Tensor): Float32Array {
  if (data instanceof Float32Array) return data;
  if (type === "float16" && data instanceof Uint16Array) return Float32Array.from(data, fromFloat16Bits);
  return Float32Array.from(data as ArrayLike<number | bigint>, Number);
}

/** Bounds on how far `b` may be from `a`. Each one that is given must hold. */
export interface Tolerance {
  /** The lowest signal-to-quantization-noise ratio allowed, in dB. */
  min_sqnr?: number;
  /** Every value must satisfy |b − a| ≤ atol + rtol·|a|, as in numpy.allclose. */
  atol?: number;
  rtol?: number;
}

/** The absolute error that the tolerance allows for a value of magnitude `size`. */
export function allowance({ atol, rtol }: Tolerance, size: number): number {
  return atol === undefined && rtol === undefined ? Infinity : (atol ?? 0) + (rtol ?? 0) * size;
}

/** Accumulates the error between two models' values of one tensor, batch by batch. */
export class Difference {
  count = 0;
  maxAbs = 0;
  /** The number of values whose error exceeds atol and rtol. */
  outside = 0;
  /** The number of values that are NaN or infinite in one model and something else in the other. */
  nonFinite = 0;
  private signal = 0;
  private noise = 0;
  private square = 0;

  constructor(private readonly tolerance: Tolerance) {}

  add(left: ArrayLike<number>, right: ArrayLike<number>): void {
    const atol = allowance(this.tolerance, 0);
    const rtol = this.tolerance.rtol ?? 0;
    let { maxAbs, outside, signal, noise, square } = this;
    for (let at = 0; at < left.length; at++) {
      const a = left[at];
      const b = right[at];
      const error = Math.abs(b - a);
      if (!Number.isFinite(error)) {
        if (!Object.is(a, b)) this.nonFinite++;
        continue;
      }
      if (error > maxAbs) maxAbs = error;
      if (error > atol + rtol * Math.abs(a)) outside++;
      signal += a * a;
      noise += error * error;
      square += b * b;
    }
    Object.assign(this, { maxAbs, outside, signal, noise, square, count: this.count + left.length });
  }

  get sqnr(): number {
    return decibels(this.signal, this.noise);
  }

  get cosine(): number {
    const { signal, square, noise } = this;
    if (noise === 0) return 1;
    return signal * square === 0 ? 0 : (signal + square - noise) / 2 / Math.sqrt(signal * square);
  }

  get passes(): boolean {
    return this.nonFinite === 0 && this.outside === 0 && this.sqnr >= (this.tolerance.min_sqnr ?? -Infinity);
  }
}
