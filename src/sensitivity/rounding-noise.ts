// Predicts the squared error that rounding causes at a model's outputs, without building the model.
//
// To first order, an error e in a tensor moves the outputs by Σ g·e, where g is their gradient. Rounding with a step s
// gives independent errors of variance s²/12, so the expected squared error is Σ g²·s²/12 (Widrow and Kollár 2008;
// as a sensitivity for mixed precision, Zandonati et al. 2023, "FIT").

import { PAIR_LIMIT } from "../quantization/targets/overflow.js";
import type { WeightFormat } from "./layer-options.js";

/** The fractions of the largest magnitude that a clipped format may keep. */
const CLIP_RATIOS = [1, 0.93, 0.85, 0.7, 0.55, 0.4];

/** The variance of float16's relative error. */
const HALF_VARIANCE = 2 ** -21 / 12;

/** Σ power · step²/12 for symmetric codes 1 wide, with a scale for each block. */
function blockNoise(values: Float32Array, power: Float32Array, size: number): number {
  let noise = 0;
  for (let start = 0; start < values.length; start += size) {
    let [largest, sum] = [0, 0];
    for (let at = start, end = Math.min(start + size, values.length); at < end; at++) {
      largest = Math.max(largest, Math.abs(values[at]));
      sum += power[at];
    }
    noise += (sum * largest * largest) / 12;
  }
  return noise;
}

const largestCode = (bits: number): number => 2 ** (bits - 1) - 1;

/**
 * Returns a function that gives Σ power · error² in any format, for the `values` [depth] that share a scale: a
 * channel's weights, or a table's row. `power` [depth] is what rounding each costs, and `clipPower` what clipping it does.
 */
export function storageNoise(
  values: Float32Array,
  power: Float32Array,
  clipPower = power,
): (format: WeightFormat) => number {
  let [low, high, pair, total, energy] = [0, 0, 0, 0, 0];
  for (let at = 0; at < values.length; at++) {
    const value = values[at];
    if (value < low) low = value;
    if (value > high) high = value;
    if (at & 1) pair = Math.max(pair, Math.abs(value + values[at - 1]));
    total += power[at];
    energy += power[at] * value * value;
  }
  const largest = Math.max(high, -low);
  const clips = CLIP_RATIOS.map((ratio) => ({ bound: ratio * largest, plain: 0, weighted: 0 }));
  const lowest = clips[clips.length - 1].bound;
  for (let at = 0; at < values.length; at++) {
    const size = Math.abs(values[at]);
    if (size <= lowest) continue;
    for (const clip of clips) {
      const lost = Math.max(0, size - clip.bound) ** 2;
      clip.plain += lost;
      clip.weighted += clipPower[at] * lost;
    }
  }
  const blocks = new Map<number, number>();
  const noiseOf = (format: WeightFormat): number => {
    const { spec, bits, groupSize, pairs } = format;
    if (bits > 8) return spec ? energy * HALF_VARIANCE : 0;
    const codes = largestCode(bits);
    if (groupSize) {
      if (!blocks.has(groupSize)) blocks.set(groupSize, blockNoise(values, power, groupSize));
      return (blocks.get(groupSize) as number) / codes ** 2;
    }
    if (spec === "UInt8Spec") return (total * ((high - low) / 255) ** 2) / 12;
    if (!format.clipped) return (total * Math.max(largest / codes, pairs ? pair / PAIR_LIMIT : 0) ** 2) / 12;
    // MinMSE chooses the clipping without knowing which weights matter.
    const variance = (bound: number): number => (bound / codes) ** 2 / 12;
    const error = ({ bound, plain }: (typeof clips)[number]): number => values.length * variance(bound) + plain;
    const best = clips.reduce((a, b) => (error(b) < error(a) ? b : a));
    return Math.min(energy, total * variance(best.bound)) + best.weighted;
  };
  // Rounding alone does no worse than rounding everything to zero.
  return (format) => (format.clipped ? noiseOf(format) : Math.min(energy, noiseOf(format)));
}

/** Sums the noise from rounding a matrix layer's input, row by row, for each way that a kernel does that. */
export class InputNoise {
  perToken = 0;
  readonly perBlock: Map<number, number>;
  private independent = 0;
  private correlated = 0;
  private readonly scaled: Float32Array;
  private readonly power: Float32Array;

  /** `divisors` [depth] smooth the input, and `step` is the one scale of the whole smoothed tensor. */
  constructor(
    private readonly divisors: Float32Array,
    private readonly step: number,
    blockSizes: readonly number[],
  ) {
    this.perBlock = new Map(blockSizes.map((size) => [size, 0]));
    this.scaled = new Float32Array(divisors.length);
    this.power = new Float32Array(divisors.length);
  }

  /** A coarse step rounds many small values to zero, and those errors are not independent. */
  get perTensor(): number {
    return Math.max(this.independent, this.correlated);
  }

  /** Adds one row [depth] of the input with its gradient, counted `weight` times. */
  add(values: Float32Array, gradient: Float32Array, weight: number): void {
    const { divisors, step, scaled, power } = this;
    const inverse = step > 0 ? 1 / step : 0;
    let [squares, sum, total, low, high] = [0, 0, 0, 0, 0];
    for (let at = 0; at < values.length; at++) {
      const value = values[at] / divisors[at];
      const slope = gradient[at] * divisors[at];
      const effect = slope * (Math.floor(value * inverse + 0.5) * step - value);
      scaled[at] = value;
      power[at] = slope * slope;
      squares += effect * effect;
      sum += effect;
      total += slope * slope;
      if (value < low) low = value;
      if (value > high) high = value;
    }
    this.independent += weight * squares;
    this.correlated += weight * sum * sum;
    const noiseIn = (size: number): number => (weight * blockNoise(scaled, power, size)) / largestCode(8) ** 2;
    this.perToken += (weight * total * ((high - low) / 255) ** 2) / 12;
    for (const [size, noise] of this.perBlock) this.perBlock.set(size, noise + noiseIn(size));
  }
}

/**
 * Draws about `count` indices, each with a chance in proportion to its `sizes` entry, by systematic sampling. A sum
 * over the drawn ones, each counted `weight` times, is an unbiased estimate of the sum over all.
 */
export function importanceSample(
  sizes: ArrayLike<number>,
  count: number,
  offset = 0.5,
): { index: number; weight: number }[] {
  let total = 0;
  for (let at = 0; at < sizes.length; at++) total += sizes[at];
  if (!(total > 0 && Number.isFinite(total))) return [];
  const drawn: { index: number; weight: number }[] = [];
  for (let index = 0, position = offset; index < sizes.length; index++) {
    const chance = sizes.length <= count ? Math.sign(sizes[index]) : Math.min(1, (count * sizes[index]) / total);
    position += chance;
    if (position < 1) continue;
    position -= 1;
    drawn.push({ index, weight: 1 / chance });
  }
  return drawn;
}
