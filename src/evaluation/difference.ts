import { decibels } from "../util/math.js";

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
