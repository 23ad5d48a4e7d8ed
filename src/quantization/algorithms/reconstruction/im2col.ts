// im2col: views each group of a layer as the product weights [outputs, depth] × patches [depth, rows]. Depth runs over
// input channels, then over kernel taps. A row is one output position of one sample, as in the usual im2col matrix;
// that matrix is stored transposed here, so rows lie along the last axis.

import type { Batch } from "../../../data/core/dataset.js";
import { keptRows } from "../../../data/core/padding.js";
import { isOp, listAttribute, textAttribute } from "../../../onnx/graph.js";
import { elementCount, floatTensor, type Tensor } from "../../../onnx/tensor.js";
import type { Control } from "../../../util/control.js";
import type { Random } from "../../../util/random.js";
import type { Matrix } from "../../linalg/matrix.js";
import type { LinearLayer } from "../../ops/linear-layer.js";

type Dims = readonly number[];

/** The shape of a layer's weights as matrices: [groups, outputs, depth]. */
export function matrixDims({ weight, groups, outputChannels }: LinearLayer): number[] {
  return [groups, outputChannels / groups, elementCount(weight.dims) / outputChannels];
}

/** In the weight tensor, an entry of a group's matrix lies output · outputStride + inputOffsets[input] from its first. */
export function matrixLayout(layer: LinearLayer): { inputOffsets: Int32Array; outputStride: number } {
  const [, outputs, depth] = matrixDims(layer);
  const taps = elementCount(layer.weight.dims.slice(2));
  const [outputStride, inputStride] = layer.outputAxis === 0 ? [depth, taps] : [taps, outputs * taps];
  const inputOffsets = new Int32Array(depth).map((_, input) => Math.floor(input / taps) * inputStride + (input % taps));
  return { inputOffsets, outputStride };
}

/** For each entry of the weight matrices, its index in the weight tensor. */
export function matrixOrder(layer: LinearLayer): Int32Array {
  const [groups, outputs, depth] = matrixDims(layer);
  const { inputOffsets, outputStride } = matrixLayout(layer);
  const order = new Int32Array(groups * outputs * depth);
  for (let group = 0, at = 0; group < groups; group++) {
    for (let output = 0; output < outputs; output++) {
      const start = group * outputs * depth + output * outputStride;
      for (let input = 0; input < depth; input++) order[at++] = start + inputOffsets[input];
    }
  }
  return order;
}

/** Where the values of some rows lie in a tensor. Channel c of a row is at its index + c · channelStride. */
interface GatherIndices {
  /** [taps, rows]. The index is -1 where a tap falls on padding. */
  indices: Int32Array;
  taps: number;
  channelStride: number;
}

export const isSpatial = ({ node }: LinearLayer): boolean => isOp(node, "Conv", "ConvTranspose");

/** The number of positions per channel of a sample. In a Gemm or MatMul, each vector counts as a sample of area 1. */
function areaOf(layer: LinearLayer, dims: Dims): number {
  return isSpatial(layer) ? elementCount(dims.slice(2)) : 1;
}

function outputIndices(layer: LinearLayer, dims: Dims, rows: Int32Array): GatherIndices {
  const area = areaOf(layer, dims);
  const indices = rows.map((row) => Math.floor(row / area) * layer.outputChannels * area + (row % area));
  return { indices, taps: 1, channelStride: area };
}

/** [kernel, outputs]: the input coordinate that each tap reads for each output coordinate along an axis, or -1. */
function axisSources({ node, weight }: LinearLayer, axis: number, inputs: number, outputs: number): Int32Array {
  const along = (name: string, fallback: number): number => listAttribute(node, name)?.[axis] ?? fallback;
  const [kernel, stride, dilation] = [weight.dims[axis + 2], along("strides", 1), along("dilations", 1)];
  const transposed = node.op === "ConvTranspose";
  const kernelExtent = (kernel - 1) * dilation + 1;
  const padding = transposed
    ? (inputs - 1) * stride + kernelExtent + along("output_padding", 0) - outputs
    : (outputs - 1) * stride + kernelExtent - inputs;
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

function patchIndices(layer: LinearLayer, inputDims: Dims, outputDims: Dims, rows: Int32Array): GatherIndices {
  const [inputArea, outputArea] = [areaOf(layer, inputDims), areaOf(layer, outputDims)];
  const channels = inputDims.at(isSpatial(layer) ? 1 : -1) as number;
  const count = rows.length;
  let indices = rows.map((row) => Math.floor(row / outputArea) * channels * inputArea);
  let taps = 1;
  layer.weight.dims.slice(2).forEach((kernel, axis) => {
    const size = outputDims[axis + 2];
    const [inputStride, outputStride] = [inputDims, outputDims].map((dims) => elementCount(dims.slice(axis + 3)));
    const sources = axisSources(layer, axis, inputDims[axis + 2], size);
    const coordinates = rows.map((row) => Math.floor(row / outputStride) % size);
    const expanded = new Int32Array(indices.length * kernel);
    for (let tap = 0, at = 0; tap < taps * kernel; tap++) {
      const [coarse, along] = [Math.floor(tap / kernel) * count, (tap % kernel) * size];
      for (let row = 0; row < count; row++) {
        const index = indices[coarse + row];
        const source = sources[along + coordinates[row]];
        expanded[at++] = index < 0 || source < 0 ? -1 : index + source * inputStride;
      }
    }
    [indices, taps] = [expanded, taps * kernel];
  });
  return { indices, taps, channelStride: inputArea };
}

interface BatchShape extends Pick<Batch, "size" | "rows"> {
  /** The attention mask, if the model has one. */
  mask?: Tensor;
  output: { dims: Dims };
}

/** One batch's input to a layer in the quantized model, and the layer's output in the float model. */
interface LayerBatch extends BatchShape {
  input: { dims: Dims; read(): Tensor };
  output: LayerBatch["input"];
}

export interface LayerSample {
  /** [groups, depth, rows]: the layer's input. */
  patches: Matrix;
  /** [groups, outputs, rows]: the output that the layer should give. */
  targets: Matrix;
  /** The mean over the rows of each input, and of each output channel. */
  patchMeans: Float64Array;
  targetMeans: Float64Array;
}

/**
 * Counts a batch's rows without its padding, and maps such a count to a row. Samples that only fill a fixed-size batch
 * are left out if axis 0 is still the batch axis, and so are the positions that the attention mask hides.
 */
function usableRows(layer: LinearLayer, batch: BatchShape): { count: number; rowAt(index: number): number } {
  const { dims } = batch.output;
  const rows = elementCount(dims) / layer.outputChannels;
  const count = dims.length > 1 && dims[0] % batch.rows === 0 ? (rows / batch.rows) * batch.size : rows;
  const kept = batch.mask && !isSpatial(layer) ? keptRows(dims, batch.mask)?.filter((row) => row < count) : undefined;
  return kept ? { count: kept.length, rowAt: (index) => kept[index] } : { count, rowAt: (index) => index };
}

/** Stratified sampling: picks one row from each of `count` equal ranges, so that every sample is represented. */
function pickRows(total: number, count: number, random: Random): Float64Array {
  return new Float64Array(count).map((_, index) => {
    const [start, end] = [Math.floor((index * total) / count), Math.floor(((index + 1) * total) / count)];
    return start + Math.floor(random() * (end - start));
  });
}

/** Copies rows from a tensor into a matrix, starting at `firstRow`, and adds their contribution to `means`. */
function gather(
  from: Tensor,
  where: GatherIndices,
  { data, dims }: Matrix,
  means: Float64Array,
  firstRow: number,
): void {
  const { indices, taps, channelStride } = where;
  const values = from.data as Float32Array;
  const count = indices.length / taps;
  for (let feature = 0; feature < means.length; feature++) {
    const channel = (((feature / taps) | 0) * channelStride) | 0;
    const first = ((feature % taps) * count) | 0;
    const start = (feature * dims[2] + firstRow) | 0;
    let sum = 0;
    for (let row = 0; row < count; row++) {
      const index = indices[first + row];
      const value = index < 0 ? 0 : values[channel + index];
      data[start + row] = value;
      sum += value;
    }
    means[feature] += sum / dims[2];
  }
}

/** Up to `limit` rows of one batch's patches, not transposed: [rows, groups × depth], as the bits of bfloat16 values. */
export function samplePatches(
  layer: LinearLayer,
  input: Tensor,
  batch: BatchShape,
  limit: number,
  random: Random,
): Uint16Array {
  const bits = new Int32Array(input.data.buffer, input.data.byteOffset, input.data.length);
  const [groups, , depth] = matrixDims(layer);
  const { count, rowAt } = usableRows(layer, batch);
  const rows = Int32Array.from(pickRows(count, Math.min(count, limit), random), rowAt);
  const { indices, taps, channelStride } = patchIndices(layer, input.dims, batch.output.dims, rows);
  const [width, channels] = [groups * depth, (groups * depth) / taps];
  const patches = new Uint16Array(rows.length * width);
  for (let row = 0; row < rows.length; row++) {
    for (let tap = 0; tap < taps; tap++) {
      const first = indices[tap * rows.length + row];
      if (first >= 0) copyHalves(bits, first, channelStride, patches, row * width + tap, taps, channels);
    }
  }
  return patches;
}

/** Rounds `count` float32 values to their upper halves. */
function copyHalves(
  from: Int32Array,
  start: number,
  fromStride: number,
  to: Uint16Array,
  first: number,
  toStride: number,
  count: number,
): void {
  for (let k = 0, source = start | 0, target = first | 0; k < count; k++) {
    to[target] = (from[source] + 0x8000) >> 16;
    source = (source + fromStride) | 0;
    target = (target + toStride) | 0;
  }
}

export class PatchSampler {
  /** All layers share one buffer, because allocating memory costs more than filling it. */
  private buffer = new Float32Array(0);

  /** Gathers up to `limit` rows of a layer's patches and targets. The next call overwrites the result. */
  sample(layer: LinearLayer, batches: LayerBatch[], limit: number, random: Random, control: Control): LayerSample {
    const [groups, outputs, depth] = matrixDims(layer);
    const usable = batches.map((batch) => usableRows(layer, batch));
    const counts = usable.map(({ count }) => count);
    const total = counts.reduce((sum, count) => sum + count, 0);
    const picks = pickRows(total, Math.min(total, limit), random);
    const [middle, size] = [depth, depth + outputs].map((height) => groups * height * picks.length);
    if (this.buffer.length < size) this.buffer = new Float32Array(2 ** Math.ceil(Math.log2(size)));
    const patches = floatTensor(this.buffer.subarray(0, middle), [groups, depth, picks.length]);
    const targets = floatTensor(this.buffer.subarray(middle, size), [groups, outputs, picks.length]);
    const [patchMeans, targetMeans] = [depth, outputs].map((height) => new Float64Array(groups * height));
    let [firstRow, passed] = [0, 0];
    batches.forEach(({ input, output }, index) => {
      control.check();
      let end = firstRow;
      while (end < picks.length && picks[end] < passed + counts[index]) end++;
      const rows = new Int32Array(picks.subarray(firstRow, end).map((pick) => usable[index].rowAt(pick - passed)));
      if (rows.length > 0) {
        gather(input.read(), patchIndices(layer, input.dims, output.dims, rows), patches, patchMeans, firstRow);
        gather(output.read(), outputIndices(layer, output.dims, rows), targets, targetMeans, firstRow);
      }
      [firstRow, passed] = [end, passed + counts[index]];
    });
    return { patches, targets, patchMeans, targetMeans };
  }
}
