import { isOp, listAttribute, textAttribute } from "../../../onnx/graph.js";
import { elementCount, floatTensor, type Tensor } from "../../../onnx/tensor.js";
import type { Control } from "../../../util/control.js";
import type { Random } from "../../../util/random.js";
import type { Matrix } from "../../linalg/matrix.js";
import type { LinearLayer } from "../../ops/linear-layer.js";

/*
 * Every layer is a matrix product for each group: weights [outputs, depth] × patches [depth, places]. A place is one
 * position in one sample's output, and depth runs over input channels, then over the taps of the kernel.
 */

/** [groups, outputs, depth]. */
export function matrixDims({ weight, groups, outputChannels }: LinearLayer): number[] {
  return [groups, outputChannels / groups, weight.data.length / outputChannels];
}

/** For each entry of the weight matrices, its index in the weight tensor. */
export function matrixOrder(layer: LinearLayer): Int32Array {
  const [groups, outputs, depth] = matrixDims(layer);
  const taps = elementCount(layer.weight.dims.slice(2));
  const [outputStride, inputStride] = layer.outputAxis === 0 ? [depth, taps] : [taps, outputs * taps];
  const order = new Int32Array(groups * outputs * depth);
  for (let group = 0, at = 0; group < groups; group++) {
    for (let output = 0; output < outputs; output++) {
      const start = group * outputs * depth + output * outputStride;
      for (let input = 0; input < depth / taps; input++) {
        for (let tap = 0; tap < taps; tap++) order[at++] = start + input * inputStride + tap;
      }
    }
  }
  return order;
}

/** Where some places' values lie in a tensor: channel c of a place is at its offset + c · channelStride. */
export interface Lookup {
  /** [taps, places]; -1 where a tap meets padding. */
  offsets: Int32Array;
  taps: number;
  channelStride: number;
}

const isSpatial = ({ node }: LinearLayer): boolean => isOp(node, "Conv", "ConvTranspose");

/** The positions in each channel of a sample; a Gemm or MatMul has its channels last, so each row counts as a sample. */
function areaOf(layer: LinearLayer, dims: readonly number[]): number {
  return isSpatial(layer) ? elementCount(dims.slice(2)) : 1;
}

export function outputLookup(layer: LinearLayer, dims: readonly number[], places: Int32Array): Lookup {
  const area = areaOf(layer, dims);
  const offsets = places.map((place) => Math.floor(place / area) * layer.outputChannels * area + (place % area));
  return { offsets, taps: 1, channelStride: area };
}

/** [kernel, outputs]: the input coordinate that each tap reads for each output coordinate along an axis, or -1. */
function axisSources({ node, weight }: LinearLayer, axis: number, inputs: number, outputs: number): Int32Array {
  const along = (name: string, fallback: number): number => listAttribute(node, name)?.[axis] ?? fallback;
  const [kernel, stride, dilation] = [weight.dims[axis + 2], along("strides", 1), along("dilations", 1)];
  const transposed = node.op === "ConvTranspose";
  const reach = (kernel - 1) * dilation + 1;
  const padding = transposed
    ? (inputs - 1) * stride + reach + along("output_padding", 0) - outputs
    : (outputs - 1) * stride + reach - inputs;
  const mode = textAttribute(node, "auto_pad", "NOTSET");
  const derived = mode.startsWith("SAME") || listAttribute(node, "output_shape") !== undefined;
  const half = (mode === "SAME_UPPER" ? Math.floor : Math.ceil)(Math.max(0, padding) / 2);
  const before = derived ? half : along("pads", 0);
  return new Int32Array(kernel * outputs).map((_, at) => {
    const [shift, output] = [Math.floor(at / outputs) * dilation - before, at % outputs];
    const source = transposed ? (output - shift) / stride : output * stride + shift;
    return Number.isInteger(source) && source >= 0 && source < inputs ? source : -1;
  });
}

export function patchLookup(
  layer: LinearLayer,
  inputDims: readonly number[],
  outputDims: readonly number[],
  places: Int32Array,
): Lookup {
  const [inputArea, outputArea] = [areaOf(layer, inputDims), areaOf(layer, outputDims)];
  const channels = inputDims.at(isSpatial(layer) ? 1 : -1) as number;
  const count = places.length;
  let offsets = places.map((place) => Math.floor(place / outputArea) * channels * inputArea);
  let taps = 1;
  layer.weight.dims.slice(2).forEach((kernel, axis) => {
    const size = outputDims[axis + 2];
    const [inputStride, outputStride] = [inputDims, outputDims].map((dims) => elementCount(dims.slice(axis + 3)));
    const sources = axisSources(layer, axis, inputDims[axis + 2], size);
    const coordinates = places.map((place) => Math.floor(place / outputStride) % size);
    const finer = new Int32Array(offsets.length * kernel);
    for (let tap = 0, at = 0; tap < taps * kernel; tap++) {
      const [coarse, along] = [Math.floor(tap / kernel) * count, (tap % kernel) * size];
      for (let place = 0; place < count; place++) {
        const offset = offsets[coarse + place];
        const source = sources[along + coordinates[place]];
        finer[at++] = offset < 0 || source < 0 ? -1 : offset + source * inputStride;
      }
    }
    [offsets, taps] = [finer, taps * kernel];
  });
  return { offsets, taps, channelStride: inputArea };
}

/** What one batch puts into a layer of the quantized model, and gets out of it in the float model. */
export interface LayerBatch {
  input: { dims: readonly number[]; read(): Tensor };
  output: LayerBatch["input"];
  size: number;
  rows: number;
}

export interface Sample {
  /** [groups, depth, places]. */
  patches: Matrix;
  /** [groups, outputs, places]. */
  targets: Matrix;
  /** Over the places. */
  patchMeans: Float64Array;
  targetMeans: Float64Array;
}

/** Leaves out the repeats that fill a fixed batch, where the first axis still tells them apart. */
function placesIn(layer: LinearLayer, { output: { dims }, size, rows }: LayerBatch): number {
  const places = elementCount(dims) / layer.outputChannels;
  return dims.length > 1 && dims[0] % rows === 0 ? (places / rows) * size : places;
}

/** One place from each of `count` equal stretches, in order: every sample gets its share. */
function pickPlaces(total: number, count: number, random: Random): Float64Array {
  return new Float64Array(count).map((_, index) => {
    const [start, end] = [Math.floor((index * total) / count), Math.floor(((index + 1) * total) / count)];
    return start + Math.floor(random() * (end - start));
  });
}

/** Fills some columns, and adds their share to the rows' means. */
function gather(from: Tensor, lookup: Lookup, { data, dims }: Matrix, means: Float64Array, column: number): void {
  const { offsets, taps, channelStride } = lookup;
  const values = from.data as Float32Array;
  const count = offsets.length / taps;
  for (let row = 0; row < means.length; row++) {
    const channel = (((row / taps) | 0) * channelStride) | 0;
    const first = ((row % taps) * count) | 0;
    const start = (row * dims[2] + column) | 0;
    let sum = 0;
    for (let place = 0; place < count; place++) {
      const offset = offsets[first + place];
      const value = offset < 0 ? 0 : values[channel + offset];
      data[start + place] = value;
      sum += value;
    }
    means[row] += sum / dims[2];
  }
}

export class Sampler {
  /** One buffer serves every layer: fresh memory costs more than filling it. */
  private room = new Float32Array(0);

  /** The layer's patches and targets at every place, or at `limit` places if there are more. Valid until the next. */
  sample(layer: LinearLayer, batches: LayerBatch[], limit: number, random: Random, control: Control): Sample {
    const [groups, outputs, depth] = matrixDims(layer);
    const counts = batches.map((batch) => placesIn(layer, batch));
    const total = counts.reduce((sum, count) => sum + count, 0);
    const picks = pickPlaces(total, Math.min(total, limit), random);
    const [middle, size] = [depth, depth + outputs].map((rows) => groups * rows * picks.length);
    if (this.room.length < size) this.room = new Float32Array(2 ** Math.ceil(Math.log2(size)));
    const patches = floatTensor(this.room.subarray(0, middle), [groups, depth, picks.length]);
    const targets = floatTensor(this.room.subarray(middle, size), [groups, outputs, picks.length]);
    const [patchMeans, targetMeans] = [depth, outputs].map((rows) => new Float64Array(groups * rows));
    let [column, passed] = [0, 0];
    batches.forEach(({ input, output }, index) => {
      control.check();
      let end = column;
      while (end < picks.length && picks[end] < passed + counts[index]) end++;
      const places = new Int32Array(picks.subarray(column, end).map((pick) => pick - passed));
      if (places.length > 0) {
        gather(input.read(), patchLookup(layer, input.dims, output.dims, places), patches, patchMeans, column);
        gather(output.read(), outputLookup(layer, output.dims, places), targets, targetMeans, column);
      }
      [column, passed] = [end, passed + counts[index]];
    });
    return { patches, targets, patchMeans, targetMeans };
  }
}
