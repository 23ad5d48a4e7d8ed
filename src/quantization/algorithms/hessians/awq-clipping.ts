// AWQ's clipping search (Lin et al. 2023). A narrower range clips the largest weights and rounds the others more finely.
// Each scale takes the share of its range whose rounding errors Δ give the least output error Δ·hessian·Δᵀ, over the
// inputs that it serves.

import { elementCount, floatTensor } from "../../../onnx/tensor.js";
import { discard } from "../../../runtime/session.js";
import { unpackIntegers } from "../../formats/integer.js";
import { dequantize, type QuantParams, scaleIndexAt } from "../../formats/quant-params.js";
import { type Matrix, spansOf, type TensorEngine, zeros } from "../../linalg/matrix.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import { fitBias, guardsPairs, type QuantizedWeight, roundToNearest, withHalfScales } from "../../planning/weights.js";
import { matrixDims, matrixLayout } from "../reconstruction/im2col.js";
import { type InputFactor, squareRootOf } from "./factor.js";
import type { LayerContext, LayerPlan, TunedLayer } from "./tuned-layer.js";

/** The narrowest range that is tried, as a share of the calibrated one. */
const NARROWEST = 0.5;
/** Correlations count within runs of this many inputs, so that the time grows with the depth, not its square. */
const RUN = 128;
/** So many output channels are tried at a time, which keeps all their candidates in the CPU's cache. */
const OUTPUTS = 256;

/** [1, inputs, inputs]: part of a group's Hessian, for the inputs as they are after smoothing. */
async function hessianOf(
  { layer, factor, roots }: { layer: LinearLayer; factor: InputFactor; roots: Matrix[] },
  group: number,
  inputs: readonly number[],
  { engine, divisors }: LayerContext,
): Promise<Matrix> {
  const [, , depth] = matrixDims(layer);
  const taps = elementCount(layer.weight.dims.slice(2));
  const rows = zeros([1, inputs.length, depth]);
  for (const [at, input] of inputs.entries()) {
    const index = factor.blocks.findIndex(({ span }) => input < span[1]);
    const [start, end] = factor.blocks[index].span;
    const first = (group * (end - start) + input - start) * (end - start);
    rows.data.set(roots[index].data.subarray(first, first + end - start), at * depth + start);
  }
  const units = inputs.map((input) => divisors?.[Math.floor((group * depth + input) / taps)] ?? 1);
  const { hessian } = await engine.run("hessianOf", { rows, units: floatTensor(units, [1, units.length, 1]) }, (f) => ({
    hessian: f.of("Div", f.of("MatMul", "rows", f.transposed("rows")), f.of("Mul", "units", f.transposed("units"))),
  }));
  discard([rows]);
  return hessian;
}

/**
 * [shares, outputs, 1]: the output errors. `weights` is [1, outputs, inputs], `shares` is [shares, 1, 1], and the scales
 * and the limits of the codes, counted from the zero point, are [1, outputs, 1].
 */
async function outputErrors(
  engine: TensorEngine,
  feeds: Record<"weights" | "hessian" | "shares" | "scales" | "lowest" | "highest", Matrix>,
): Promise<Float32Array> {
  const { losses } = await engine.run("clippingErrors", feeds, (f) => {
    const steps = f.of("Mul", "shares", "scales");
    const codes = f.of("Min", f.of("Max", f.of("Round", f.of("Div", "weights", steps)), "lowest"), "highest");
    const errors = f.of("Sub", f.of("Mul", codes, steps), "weights");
    return { losses: f.rowMeans(f.of("Mul", f.of("MatMul", errors, "hessian"), errors)) };
  });
  return losses.data.map((mean) => mean * feeds.weights.dims[2]);
}

/** [scales, shares]: the output error that each scale's weights cause at each share of its range. */
async function clippingLosses(
  { layer, weight: { quantParams } }: LayerPlan,
  factor: InputFactor,
  shares: Matrix,
  context: LayerContext,
): Promise<Float32Array> {
  const [groups, outputs, depth] = matrixDims(layer);
  const { inputOffsets, outputStride } = matrixLayout(layer);
  const [{ data, dims }, count] = [layer.weight, shares.data.length];
  const scaleAt = scaleIndexAt(dims, quantParams);
  const parts = { layer, factor, roots: factor.blocks.map(squareRootOf) };
  const losses = new Float32Array(quantParams.scales.length * count);
  for (let group = 0; group < groups; group++) {
    const corner = group * outputs * depth;
    for (const inputs of runsOf(inputOffsets.map((offset) => scaleAt(corner + offset)))) {
      context.control.check();
      const hessian = await hessianOf(parts, group, inputs, context);
      const offsets = Int32Array.from(inputs, (input) => inputOffsets[input]);
      for (const [left, right] of spansOf(outputs, OUTPUTS)) {
        const starts = Array.from({ length: right - left }, (_, at) => corner + (left + at) * outputStride);
        const indices = starts.map((start) => scaleAt(start + offsets[0]));
        const column = (value: (index: number) => number): Matrix =>
          floatTensor(indices.map(value), [1, indices.length, 1]);
        const found = await outputErrors(context.engine, {
          weights: gathered(data, starts, offsets),
          hessian,
          shares,
          scales: column((index) => quantParams.scales[index]),
          lowest: column((index) => quantParams.min - quantParams.zeroPoints[index]),
          highest: column((index) => quantParams.max - quantParams.zeroPoints[index]),
        });
        for (let at = 0; at < found.length; at++) {
          losses[indices[at % indices.length] * count + Math.floor(at / indices.length)] += found[at];
        }
      }
    }
  }
  return losses;
}

/** Splits the inputs into runs that share a scale. `scaleOf` has each input's, in one output channel. */
function runsOf(scaleOf: Int32Array): number[][] {
  const byScale = new Map<number, number[]>();
  for (const [input, scale] of scaleOf.entries()) {
    if (!byScale.has(scale)) byScale.set(scale, []);
    byScale.get(scale)?.push(input);
  }
  return [...byScale.values()].flatMap((inputs) => spansOf(inputs.length, RUN).map((span) => inputs.slice(...span)));
}

/** [1, starts, offsets] */
function gathered(data: Float32Array, starts: readonly number[], offsets: Int32Array): Matrix {
  const matrix = zeros([1, starts.length, offsets.length]);
  for (let row = 0, at = 0; row < starts.length; row++) {
    for (let column = 0; column < offsets.length; column++) matrix.data[at++] = data[starts[row] + offsets[column]];
  }
  return matrix;
}

async function clipped(
  constant: LayerPlan,
  factor: InputFactor,
  steps: number,
  context: LayerContext,
): Promise<QuantizedWeight> {
  const { job, weight, bias, inputScale } = constant;
  const count = (job.scheme.powerOfTwo ? 1 : steps) + 1;
  const shares = new Float32Array(count).map((_, step) => 1 - ((1 - NARROWEST) * step) / (count - 1));
  const losses = await clippingLosses(constant, factor, floatTensor(shares, [count, 1, 1]), context);
  const scales = weight.quantParams.scales.map((scale, index) => {
    let best = 0;
    for (let step = 1; step < count; step++)
      if (losses[index * count + step] < losses[index * count + best]) best = step;
    return scale * shares[best];
  });
  const narrowed: QuantParams = { ...weight.quantParams, scales, halfScales: undefined };
  const rounded = roundToNearest(job, weight.quantParams.halfScales ? withHalfScales(narrowed) : narrowed);
  return bias && inputScale !== undefined ? fitBias(job, rounded, bias, inputScale) : rounded;
}

/** How much the rounding moves the mean of each output channel. */
function meanShifts(
  layer: LinearLayer,
  { stored, quantParams }: QuantizedWeight,
  { means }: InputFactor,
  divisors?: Float32Array,
): Float32Array {
  const [, outputs, depth] = matrixDims(layer);
  const { inputOffsets, outputStride } = matrixLayout(layer);
  const { data, dims } = layer.weight;
  const taps = elementCount(dims.slice(2));
  const smoothed = means.map((mean, at) => mean / (divisors?.[Math.floor(at / taps)] ?? 1));
  const rounded = dequantize(unpackIntegers(stored), dims, quantParams).data;
  return new Float32Array(layer.outputChannels).map((_, channel) => {
    const group = Math.floor(channel / outputs);
    const start = group * outputs * depth + (channel % outputs) * outputStride;
    let shift = 0;
    for (let input = 0; input < depth; input++) {
      const at = start + inputOffsets[input];
      shift += (rounded[at] - data[at]) * smoothed[group * depth + input];
    }
    return shift;
  });
}

/** Tries `steps` narrower ranges for each scale. Scales that keep pairs of codes from overflowing can't be narrowed. */
export async function clipLayer(
  constant: LayerPlan,
  factor: InputFactor,
  steps: number,
  context: LayerContext,
): Promise<TunedLayer> {
  const clips = steps > 0 && !guardsPairs(constant.job);
  const weight = clips ? await clipped(constant, factor, steps, context) : constant.weight;
  return { weight, shifts: constant.bias && meanShifts(constant.layer, weight, factor, context.divisors) };
}
