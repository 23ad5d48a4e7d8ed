import { decibels } from "../../common/decibels.js";
import { elementCount } from "../../onnx/tensor.js";

/** Bounds on how far `b` may be from `a`. Each one that is given must hold. */
export interface Tolerance {
  /** In dB. */
  min_sqnr?: number;
  /** As in numpy.allclose: |b − a| ≤ atol + rtol·|a| for every value. */
  atol?: number;
  rtol?: number;
}

/** The error allowed around a value of this size. */
export function allowance({ atol, rtol }: Tolerance, size: number): number {
  return atol === undefined && rtol === undefined ? Infinity : (atol ?? 0) + (rtol ?? 0) * size;
}

/** Running sums over the values of one tensor in two models. */
export class Difference {
  count = 0;
  maxAbs = 0;
  /** Values past atol and rtol. */
  outside = 0;
  /** Places where one model has NaN or infinity, and the other has something else. */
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

/** With fewer values in a channel, a line fits anything. */
const FEWEST_VALUES = 4;

/**
 * What is left of a difference after the best a ≈ gain·b + offset in each channel, by least squares. Folding a
 * BatchNorm, equalizing and smoothing all change a layer's output in just that way, and the model's result not at all.
 */
export class ChannelFit {
  /** [channels, 7]: the first a and b, and about those Σa, Σb, Σa², Σb², Σab. */
  private sums = new Float64Array();
  private count = 0;

  /** Both are [outer, channels, inner], where `axis` of `dims` is the channels'. */
  add(left: Float32Array, right: Float32Array, dims: readonly number[], axis: number): void {
    const [channels, inner] = [dims[axis], elementCount(dims.slice(axis + 1))];
    if (this.count === 0) {
      this.sums = new Float64Array(7 * channels);
      for (let at = 0; at < channels; at++) this.sums.set([left[at * inner], right[at * inner]], 7 * at);
    }
    const { sums } = this;
    for (let at = 0, row = 0; at < left.length; row = (row + 7) % sums.length) {
      for (const end = at + inner; at < end; at++) {
        const a = left[at] - sums[row];
        const b = right[at] - sums[row + 1];
        sums[row + 2] += a;
        sums[row + 3] += b;
        sums[row + 4] += a * a;
        sums[row + 5] += b * b;
        sums[row + 6] += a * b;
      }
    }
    this.count += left.length / channels;
  }

  /** The SQNR is against a's variance, so unrelated tensors score 0 dB. Undefined with too few values. */
  result(): { sqnr: number; rmsError: number; rmsValue: number } | undefined {
    const { sums, count } = this;
    if (count < FEWEST_VALUES) return undefined;
    let [signal, noise] = [0, 0];
    for (let row = 0; row < sums.length; row += 7) {
      const [a, b, aa, bb, ab] = sums.subarray(row + 2, row + 7);
      const [varianceA, varianceB, covariance] = [aa - (a * a) / count, bb - (b * b) / count, ab - (a * b) / count];
      signal += varianceA / (count - 1);
      noise += Math.max(0, varianceA - (varianceB > 0 ? covariance ** 2 / varianceB : 0)) / (count - 2);
    }
    if (!(signal > 0 && noise >= 0)) return undefined;
    const rms = (sum: number): number => Math.sqrt(sum / (sums.length / 7));
    return { sqnr: decibels(signal, noise), rmsError: rms(noise), rmsValue: rms(signal) };
  }
}
