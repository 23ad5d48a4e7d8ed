import { elementCount } from "../../onnx/tensor.js";
import { decibels } from "../../util/math.js";

/** A channel needs this many values, because a line fits fewer of them whatever they are. */
const FEWEST_VALUES = 4;

/**
 * Fits a ≈ gain·b + offset in each channel by least squares, and measures the residual. BatchNorm folding, cross-layer
 * equalization and SmoothQuant all change a layer's output in this way, without changing the model's result.
 */
export class ChannelFit {
  /** [channels, 7]: each channel's first a and b, then Σa, Σb, Σa², Σb² and Σab with those subtracted. */
  private sums = new Float64Array();
  private count = 0;

  /** Adds a batch. `left` and `right` have the shape `dims`, with the channels along `axis`. */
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

  /** Measures the SQNR against a's variance, so unrelated tensors score 0 dB. Undefined with too few values. */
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
