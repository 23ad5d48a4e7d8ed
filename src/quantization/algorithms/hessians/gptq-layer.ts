// GPTQ for one layer, from the factor of its input. This file moves the weights between the layer's own layout and the
// sweep's [depth, output channels]; linalg/sweep.ts chooses the codes.

import { elementCount } from "../../../onnx/tensor.js";
import { decibels } from "../../../util/math.js";
import { FORMATS } from "../../formats/formats.js";
import type { ByteType } from "../../formats/integer.js";
import { fromLowBytes } from "../../formats/integer.js";
import { type QuantParams, scaleIndexAt } from "../../formats/quant-params.js";
import { spansOf } from "../../linalg/matrix.js";
import { Sweep, type SweptInput } from "../../linalg/sweep.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import { guardsPairs } from "../../planning/weights.js";
import { canOverflow, PAIR_LIMIT, pairOrder } from "../../targets/overflow.js";
import { matrixDims, matrixLayout } from "../reconstruction/im2col.js";
import type { InputFactor } from "./factor.js";
import type { LayerContext, LayerPlan, TunedLayer } from "./tuned-layer.js";

/** So many output channels are rounded at a time, which bounds the memory for a layer such as a vocabulary's. */
const COLUMNS = 512;
/** Weights are transposed this many output channels at a time, so that both sides stay in the CPU's cache. */
const TRANSPOSED_COLUMNS = 16;

/** Codes of up to 8 bits are given by their low bytes. */
type Codes = Int8Array | Int32Array;

interface LayerRounding {
  layer: LinearLayer;
  quantParams: QuantParams;
  /** Whether the pairs of codes that the kernel adds must stay within its limit. */
  guardsPairs: boolean;
  /** [input channels]: what the layer's input was divided by since the factor was computed. */
  divisors?: Float32Array;
}

/** For each input, the other input of its pair, or -1. */
function inputPartners(layer: LinearLayer): Int32Array {
  const order = pairOrder(layer);
  const partners = new Int32Array(order.length);
  for (const [at, input] of order.entries()) partners[input] = order[at ^ 1] ?? -1;
  return partners;
}

/** Describes a group's inputs block by block, in each factor's order. `scaleRows` has the row of scales of each. */
function sweptInputs(rounding: LayerRounding, factor: InputFactor, group: number, scaleRows: number[]): SweptInput[][] {
  const { layer, guardsPairs, divisors } = rounding;
  const [depth, taps] = [scaleRows.length, elementCount(layer.weight.dims.slice(2))];
  const partners = guardsPairs ? inputPartners(layer) : undefined;
  const rounded = new Uint8Array(depth);
  return factor.blocks.map(({ span: [start, end], order }) => {
    const inputs: SweptInput[] = [];
    for (const inBlock of order.subarray(group * (end - start), (group + 1) * (end - start)).toReversed()) {
      const [row, at] = [start + inBlock, group * depth + start + inBlock];
      const partner = partners && rounded[partners[row]] ? partners[row] : -1;
      const divisor = divisors?.[Math.floor(at / taps)] ?? 1;
      inputs.push({ row, scaleRow: scaleRows[row], partner, divisor, mean: factor.means[at] });
      rounded[row] = 1;
    }
    return inputs.reverse();
  });
}

/** Where some output channels' weights lie: at start + inputOffsets[input] + column · outputStride. */
interface Columns {
  start: number;
  count: number;
  inputOffsets: Int32Array;
  outputStride: number;
}

function loadWeights({ weights, stride }: Sweep, data: Float32Array, columns: Columns): void {
  const { start, count, inputOffsets, outputStride } = columns;
  const run = outputStride === 1 ? count : TRANSPOSED_COLUMNS;
  for (let left = 0; left < count; left += run) {
    const right = Math.min(left + run, count);
    for (let input = 0; input < inputOffsets.length; input++) {
      const from = (start + inputOffsets[input]) | 0;
      const to = (input * stride) | 0;
      if (outputStride === 1) weights.set(data.subarray(from, from + count), to);
      else for (let column = left; column < right; column++) weights[to + column] = data[from + column * outputStride];
    }
  }
}

function storeCodes({ weights, stride }: Sweep, codes: Codes, columns: Columns): void {
  const { start, count, inputOffsets, outputStride } = columns;
  const run = outputStride === 1 ? count : TRANSPOSED_COLUMNS;
  for (let left = 0; left < count; left += run) {
    const right = Math.min(left + run, count);
    for (let input = 0; input < inputOffsets.length; input++) {
      const to = (start + inputOffsets[input]) | 0;
      const from = (input * stride) | 0;
      for (let column = left; column < right; column++) codes[to + column * outputStride] = weights[from + column];
    }
  }
}

/** Returns the layer's codes, how much they move the mean of each output channel, and the weights' SQNR. */
async function roundLayer(
  rounding: LayerRounding,
  factor: InputFactor,
  { engine, control }: LayerContext,
): Promise<{ codes: Codes; shifts: Float32Array; sqnr: number }> {
  const { layer, quantParams } = rounding;
  const { data, dims } = layer.weight;
  const [groups, outputs, depth] = matrixDims(layer);
  const { inputOffsets, outputStride } = matrixLayout(layer);
  const scaleAt = scaleIndexAt(dims, quantParams);
  const codes = quantParams.max - quantParams.min < 256 ? new Int8Array(data.length) : new Int32Array(data.length);
  const shifts = new Float32Array(layer.outputChannels);
  let [signal, noise] = [0, 0];
  const size = {
    depth,
    scaleRows: quantParams.groupSize ? depth : 1,
    columns: Math.ceil(outputs / Math.ceil(outputs / COLUMNS)),
  };
  const sweep = new Sweep(engine, size, { ...quantParams, pairLimit: PAIR_LIMIT });
  for (let group = 0; group < groups; group++) {
    const corner = group * outputs * depth;
    // The index of a weight's scale is the sum of a part for its input and a part for its output channel.
    const firstScales = Array.from(inputOffsets, (offset) => scaleAt(corner + offset));
    const rowOf = new Map([...new Set(firstScales)].map((index, row) => [index, row]));
    const scaleRows = firstScales.map((index) => rowOf.get(index) as number);
    const inputs = sweptInputs(rounding, factor, group, scaleRows);
    for (const [left, right] of spansOf(outputs, COLUMNS)) {
      control.check();
      const columns = { start: corner + left * outputStride, count: right - left, inputOffsets, outputStride };
      const offsets = new Int32Array(columns.count).map(
        (_, column) => scaleAt(columns.start + column * outputStride) - firstScales[0],
      );
      for (const [index, row] of rowOf) {
        for (let column = 0; column < offsets.length; column++) {
          sweep.scales[row * sweep.stride + column] = quantParams.scales[index + offsets[column]];
          sweep.zeroPoints[row * sweep.stride + column] = quantParams.zeroPoints[index + offsets[column]];
        }
      }
      loadWeights(sweep, data, columns);
      sweep.totals.fill(0);
      for (const [at, { panels }] of factor.blocks.entries()) await sweep.round(inputs[at], panels, group);
      storeCodes(sweep, codes, columns);
      for (let column = 0; column < columns.count; column++) {
        shifts[group * outputs + left + column] = sweep.totals[column];
        signal += sweep.totals[sweep.stride + column];
        noise += sweep.totals[2 * sweep.stride + column];
      }
    }
  }
  return { codes, shifts, sqnr: decibels(signal, noise) };
}

export async function gptqLayer(
  { layer, job, weight }: LayerPlan,
  factor: InputFactor,
  context: LayerContext,
): Promise<TunedLayer> {
  const { quantParams, dataType } = weight;
  const rounding = { layer, quantParams, guardsPairs: guardsPairs(job), divisors: context.divisors };
  const { codes, shifts, sqnr } = await roundLayer(rounding, factor, context);
  const stored =
    codes instanceof Int8Array
      ? fromLowBytes(FORMATS[dataType].name as ByteType, new Uint8Array(codes.buffer), layer.weight.dims)
      : FORMATS[dataType].pack(codes, layer.weight.dims);
  const overflows = job.pairedLayer !== undefined && job.scheme.reduceRange === false && canOverflow(codes, layer);
  return { weight: { ...weight, stored, overflows, sqnr }, shifts };
}
