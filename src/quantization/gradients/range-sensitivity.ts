// Estimates the squared error at the output that each choice of an activation's range causes. Rounding errors are
// independent, so they add up as Σ g²·step²/12. Clipping errors are not: the largest values lie together in one feature
// and all move the same way, so they are summed with their gradients before squaring, as (Σ g·e)².

import { discard } from "../../runtime/session.js";
import type { TensorQuantParams } from "../formats/format.js";
import type { Network } from "../ops/network.js";
import { magnitude, type Range } from "../statistics/distribution.js";
import { type GradientOptions, outputGradients } from "./output-gradients.js";

/** The bins on each side of zero. */
const BINS = 128;
/** Clipping can move a value from where its gradient is 0, as before a Relu, so each gets this much of the mean g². */
const LEAST_SHARE = 0.1;
/** The tails that the samples miss count as this many values at each extreme, with the mean g². */
const VALUES_AT_EXTREME = 5;

/** Bin k of each array holds the values nearest to (k − BINS) · width. */
export interface RangeSensitivity {
  width: number;
  /** The extremes on all the calibration data, which the few samples with gradients seldom reach. */
  extremes: Range;
  counts: Float64Array;
  /** Σ g², without the values that are 0, which every range holds exactly. */
  squares: Float64Array;
  /** Σ g, for each batch. */
  sums: Float64Array[];
}

const emptyBins = (): Float64Array => new Float64Array(2 * BINS + 1);
const total = (values: Float64Array): number => values.reduce((sum, value) => sum + value, 0);

function addBatch({ width, counts, squares, sums }: RangeSensitivity, values: Float32Array, gradients: Float32Array) {
  const [signed, inverse] = [emptyBins(), 1 / width];
  for (let at = 0; at < values.length; at++) {
    const position = values[at] * inverse + (BINS + 0.5);
    const bin = position < 0 ? 0 : position > 2 * BINS ? 2 * BINS : position | 0;
    const counted = Number(values[at] !== 0);
    const gradient = gradients[at] * counted;
    counts[bin] += counted;
    signed[bin] += gradient;
    squares[bin] += gradient * gradient;
  }
  sums.push(signed);
}

export async function measureRanges(
  network: Network,
  extremes: ReadonlyMap<string, Range>,
  options: GradientOptions,
): Promise<Map<string, RangeSensitivity>> {
  const measured = new Map<string, RangeSensitivity>();
  for (const [tensor, whole] of extremes) {
    // What lies outside the window is the same to the tensor's readers as the window's edge.
    const window = network.windowOf(tensor) ?? whole;
    const [min, max] = [Math.max(whole.min, window.min), Math.min(whole.max, window.max)];
    const width = magnitude({ min, max }) / BINS;
    if (width > 0)
      measured.set(tensor, { width, extremes: { min, max }, counts: emptyBins(), squares: emptyBins(), sums: [] });
  }
  const tensors = [...measured.keys()];
  for await (const { values, gradients } of outputGradients(
    network,
    { values: tensors, gradients: tensors },
    options,
  )) {
    for (const [tensor, bins] of measured) {
      addBatch(bins, values.get(tensor)?.data as Float32Array, gradients.get(tensor)?.data as Float32Array);
    }
    discard([...values.values(), ...gradients.values()]);
  }
  return measured;
}

/** The squared error at the output, summed over the measured samples, if the tensor is quantized to these integers. */
export function outputError(
  { width, extremes, counts, squares, sums }: RangeSensitivity,
  { scale, zeroPoint, min, max }: TensorQuantParams,
): number {
  const [low, high] = [(min - zeroPoint) * scale, (max - zeroPoint) * scale];
  const clamp = (value: number, from: number, to: number): number => Math.max(from, Math.min(value, to));
  const clipped = (value: number): number => clamp(value, low, high) - value;
  const errors = counts.map((_, bin) => clipped(clamp((bin - BINS) * width, extremes.min, extremes.max)));
  const weighted = (weights: Float64Array, power: number): number =>
    total(weights.map((weight, bin) => weight * errors[bin] ** power));
  const coherent = sums.reduce((sum, signed) => sum + weighted(signed, 1) ** 2, 0);
  const typical = total(squares) / Math.max(1, total(counts));
  const unseen = clipped(extremes.min) ** 2 + clipped(extremes.max) ** 2;
  const floor = typical * (LEAST_SHARE * weighted(counts, 2) + VALUES_AT_EXTREME * unseen);
  return (total(squares) * scale * scale) / 12 + Math.max(coherent, weighted(squares, 2)) + floor;
}
