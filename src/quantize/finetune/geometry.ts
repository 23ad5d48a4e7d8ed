import { listAttribute, textAttribute } from "../../onnx/attributes.js";
import { isOp } from "../../onnx/graph.js";
import { elementCount } from "../../onnx/tensor.js";
import type { LinearLayer } from "../layer.js";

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
