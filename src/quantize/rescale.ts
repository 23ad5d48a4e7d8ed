import type { Graph } from "../onnx/graph.js";
import { elementCount, type FloatTensor, floatTensor } from "../onnx/tensor.js";
import type { LinearLayer } from "./layer.js";

type Side = "input" | "output";

export function inputChannelCount({ node, weight, inputAxis, groups }: LinearLayer): number {
  return weight.dims[inputAxis] * (node.op === "Conv" ? groups : 1);
}

/** Multiplies each output channel's weights and bias. The graph is changed; `layer` keeps its old tensors. */
export function scaleOutputChannels(graph: Graph, layer: LinearLayer, factors: ArrayLike<number>): void {
  scaleWeights(graph, layer, "output", factors);
  const name = layer.bias ? layer.bias.node.inputs[layer.bias.input] : layer.node.inputs[2];
  const bias = graph.initializers.get(name) as FloatTensor | undefined;
  if (!bias) return;
  const scaled = bias.data.map((value, at) => value * factors[at % layer.outputChannels]);
  graph.initializers.set(name, floatTensor(scaled, bias.dims));
}

/** Multiplies the weights that read each input channel. The graph is changed; `layer` keeps its old tensors. */
export function scaleInputChannels(graph: Graph, layer: LinearLayer, factors: ArrayLike<number>): void {
  scaleWeights(graph, layer, "input", factors);
}

/** [outputChannels] */
export function outputChannelMaxima(layer: LinearLayer): Float32Array {
  return maxima(layer, "output", layer.outputChannels);
}

/** [inputChannelCount] */
export function inputChannelMaxima(layer: LinearLayer): Float32Array {
  return maxima(layer, "input", inputChannelCount(layer));
}

/** [outputChannels]: what adding `shifts` [inputChannelCount] to an unpadded input adds to the output. */
export function responseToShifts(layer: LinearLayer, shifts: ArrayLike<number>): Float64Array {
  const response = new Float64Array(layer.outputChannels);
  const { data } = layer.weight;
  forEachKernel(layer, (output, input, start, end) => {
    for (let at = start; at < end; at++) response[output] += data[at] * shifts[input];
  });
  return response;
}

/** Visits the run of weights that joins each input channel to each output channel. */
function forEachKernel(
  { weight, outputAxis, groups }: LinearLayer,
  visit: (output: number, input: number, start: number, end: number) => void,
): void {
  const [rows, columns] = weight.dims;
  const size = elementCount(weight.dims.slice(2));
  for (let row = 0, start = 0; row < rows; row++) {
    const first = Math.floor(row / (rows / groups)) * columns;
    for (let column = first; column < first + columns; column++, start += size) {
      if (outputAxis === 0) visit(row, column, start, start + size);
      else visit(column, row, start, start + size);
    }
  }
}

function scaleWeights(graph: Graph, layer: LinearLayer, side: Side, factors: ArrayLike<number>): void {
  const name = layer.node.inputs[1];
  const { data, dims } = graph.initializers.get(name) as FloatTensor;
  const scaled = new Float32Array(data.length);
  forEachKernel(layer, (output, input, start, end) => {
    const factor = factors[side === "output" ? output : input];
    for (let at = start; at < end; at++) scaled[at] = data[at] * factor;
  });
  graph.initializers.set(name, floatTensor(scaled, dims));
}

function maxima(layer: LinearLayer, side: Side, channels: number): Float32Array {
  const largest = new Float32Array(channels);
  const { data } = layer.weight;
  forEachKernel(layer, (output, input, start, end) => {
    const channel = side === "output" ? output : input;
    for (let at = start; at < end; at++) {
      const size = Math.abs(data[at]);
      if (size > largest[channel]) largest[channel] = size;
    }
  });
  return largest;
}
