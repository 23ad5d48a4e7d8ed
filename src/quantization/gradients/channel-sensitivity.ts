// Sums, for each channel of some tensors, what decides how much its rounding matters at the output.

import type { FloatTensor } from "../../onnx/tensor.js";
import { elementCount } from "../../onnx/tensor.js";
import { discard } from "../../runtime/session.js";
import type { Network } from "../ops/network.js";
import { type GradientOptions, outputGradients } from "./output-gradients.js";

/** Each array has the shape [channels]. */
export interface ChannelSensitivity {
  /** The largest value, and the magnitude of the smallest. Neither is below 0. */
  above: Float64Array;
  below: Float64Array;
  meanSquare: Float64Array;
  /** The sum of the squared gradients. It leaves out the values that are 0, which every format holds exactly. */
  sensitivity: Float64Array;
}

function addBatch(sums: ChannelSensitivity, { data, dims }: FloatTensor, gradient: Float32Array, axis: number): void {
  const [channels, run] = [dims[axis], elementCount(dims.slice(axis + 1))];
  const share = channels / data.length;
  for (let start = 0, channel = 0; start < data.length; start += run, channel = (channel + 1) % channels) {
    let high = sums.above[channel];
    let low = -sums.below[channel];
    let squares = 0;
    let sensitivity = 0;
    for (let at = start; at < start + run; at++) {
      const value = data[at];
      if (value > high) high = value;
      if (value < low) low = value;
      squares += value * value;
      sensitivity += Number(value !== 0) * gradient[at] * gradient[at];
    }
    sums.above[channel] = high;
    sums.below[channel] = -low;
    sums.meanSquare[channel] += squares * share;
    sums.sensitivity[channel] += sensitivity;
  }
}

/** `axes` gives the channel axis of each tensor to measure. -1 is the last. */
export async function measureChannels(
  network: Network,
  axes: ReadonlyMap<string, number>,
  options: GradientOptions,
): Promise<Map<string, ChannelSensitivity>> {
  const tensors = [...axes.keys()];
  const measured = new Map<string, ChannelSensitivity>();
  for await (const { values, gradients } of outputGradients(
    network,
    { values: tensors, gradients: tensors },
    options,
  )) {
    for (const [tensor, value] of values) {
      const axis = ((axes.get(tensor) as number) + value.dims.length) % value.dims.length;
      const zeros = (): Float64Array => new Float64Array(value.dims[axis]);
      const sums = measured.get(tensor) ?? {
        above: zeros(),
        below: zeros(),
        meanSquare: zeros(),
        sensitivity: zeros(),
      };
      addBatch(sums, value, gradients.get(tensor)?.data as Float32Array, axis);
      measured.set(tensor, sums);
    }
    discard([...values.values(), ...gradients.values()]);
  }
  for (const sums of measured.values()) sums.meanSquare = sums.meanSquare.map((sum) => sum / options.data.batchCount);
  return measured;
}
