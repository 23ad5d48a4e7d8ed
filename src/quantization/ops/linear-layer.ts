// One view of Conv, ConvTranspose, Gemm and MatMul nodes with constant weights, and per-channel edits of them.
import { type Graph, isOp, type Node, numberAttribute } from "../../onnx/graph.js";
import type { GraphIndex } from "../../onnx/graph-index.js";
import { derivedTensor } from "../../onnx/lazy-tensor.js";
import { elementCount, type FloatTensor, floatTensor, isFloat } from "../../onnx/tensor.js";
import { isShared } from "./shared-weights.js";

/** A node that multiplies its first input by constant weights, its second. */
export interface LinearLayer {
  node: Node;
  /** Conv [out, in/groups, …kernel]; ConvTranspose [in, out/groups, …kernel]; MatMul [in, out]; Gemm either way. */
  weight: FloatTensor;
  /** The weight's axis over output channels, and the one over input channels. */
  outputAxis: number;
  inputAxis: number;
  groups: number;
  outputChannels: number;
  /** The bias [outputChannels] and the input that reads it: the node's third, or one of the Add after a MatMul. */
  bias?: { node: Node; input: number; values: Float32Array };
  /** The name of the layer's output tensor, with the bias added. */
  output: string;
  /** Whether another layer reads the same weights. They are then never rescaled or tuned. */
  shared: boolean;
}

export function linearLayer(graph: Graph, graphIndex: GraphIndex, node: Node): LinearLayer | undefined {
  const weight = graph.initializers.get(node.inputs[1]);
  if (!isOp(node, "Conv", "ConvTranspose", "Gemm", "MatMul") || !isFloat(weight)) return undefined;
  if (node.op === "MatMul" && weight.dims.length !== 2) return undefined;
  if (node.op === "Gemm" && !isPlainGemm(node)) return undefined;
  const outputAxis = node.op === "Conv" || numberAttribute(node, "transB", 0) ? 0 : 1;
  const groups = numberAttribute(node, "group", 1);
  const outputChannels = weight.dims[outputAxis] * (node.op === "ConvTranspose" ? groups : 1);
  const bias = findBias(graph, graphIndex, node, outputChannels);
  const output = (bias?.node ?? node).outputs[0];
  const shared = isShared(graph, graphIndex, weight);
  return { node, weight, outputAxis, inputAxis: 1 - outputAxis, groups, outputChannels, bias, output, shared };
}

function isPlainGemm(node: Node): boolean {
  const unscaled = numberAttribute(node, "alpha", 1) === 1 && numberAttribute(node, "beta", 1) === 1;
  return unscaled && numberAttribute(node, "transA", 0) === 0;
}

function findBias(graph: Graph, graphIndex: GraphIndex, node: Node, channels: number): LinearLayer["bias"] {
  const holder = node.op === "MatMul" ? graphIndex.soleConsumer(node.outputs[0]) : node;
  if (!holder || (holder !== node && !isOp(holder, "Add"))) return undefined;
  const input = holder === node ? 2 : 1 - holder.inputs.indexOf(node.outputs[0]);
  const tensor = graph.initializers.get(holder.inputs[input]);
  const fits = isFloat(tensor) && tensor.data.length === channels && tensor.dims.at(-1) === channels;
  return fits ? { node: holder, input, values: tensor.data } : undefined;
}

export function isDepthwise({ node, weight, groups, outputChannels }: LinearLayer): boolean {
  return node.op === "Conv" && groups > 1 && weight.dims[1] === 1 && outputChannels === groups;
}

/** Whether `setBias` works: there is a per-channel bias, or a free input for one. */
export function acceptsBias({ node, bias }: LinearLayer): boolean {
  return bias !== undefined || (node.op !== "MatMul" && !node.inputs[2]);
}

/** Points a node's input at a new constant, leaving the old one to any other reader. */
export function setConstant(graph: Graph, node: Node, input: number, name: string, tensor: FloatTensor): void {
  node.inputs[input] = name;
  graph.initializers.set(name, tensor);
}

export function setBias(graph: Graph, layer: LinearLayer, name: string, values: Float32Array): void {
  const { node, input } = layer.bias ?? { node: layer.node, input: 2 };
  const dims = graph.initializers.get(node.inputs[input])?.dims;
  setConstant(graph, node, input, name, floatTensor(values, dims));
}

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

/** The largest weight magnitude in each output channel. */
export function outputChannelMaxima(layer: LinearLayer): Float32Array {
  return maxima(layer, "output", layer.outputChannels);
}

/** The largest weight magnitude in each input channel. */
export function inputChannelMaxima(layer: LinearLayer): Float32Array {
  return maxima(layer, "input", inputChannelCount(layer));
}

/** How much each output channel changes when `shifts` is added to the channels of an unpadded input. */
export function responseToShifts(layer: LinearLayer, shifts: ArrayLike<number>): Float64Array {
  const response = new Float64Array(layer.outputChannels);
  const { data } = layer.weight;
  const [rows, columns] = layer.weight.dims;
  const size = elementCount(layer.weight.dims.slice(2));
  for (let row = 0, at = 0; row < rows; row++) {
    const first = Math.floor(row / (rows / layer.groups)) * columns;
    for (let column = first; column < first + columns; column++) {
      const output = layer.outputAxis === 0 ? row : column;
      const shift = shifts[layer.outputAxis === 0 ? column : row];
      for (const end = at + size; at < end; at++) response[output] += data[at] * shift;
    }
  }
  return response;
}

/** Visits each row of a weight [rows, columns, …kernel], with the channel of its first weight on the given side. */
function forEachRow(
  { weight, outputAxis, groups }: LinearLayer,
  side: Side,
  visit: (start: number, end: number, channel: number, weightsPerChannel: number) => void,
): void {
  const [rows, columns] = weight.dims;
  const size = elementCount(weight.dims.slice(2));
  const byRow = (side === "output") === (outputAxis === 0);
  for (let row = 0, length = columns * size; row < rows; row++) {
    const channel = byRow ? row : Math.floor(row / (rows / groups)) * columns;
    visit(row * length, (row + 1) * length, channel, byRow ? length : size);
  }
}

/** The scaled weights are computed when they are read, so that a rescaled model takes no memory of its own. */
function scaleWeights(graph: Graph, layer: LinearLayer, side: Side, given: ArrayLike<number>): void {
  const name = layer.node.inputs[1];
  const factors = Float64Array.from(given);
  const scale = (data: Float32Array): Float32Array => {
    const scaled = new Float32Array(data.length);
    forEachRow(layer, side, (start, end, first, run) => scaleRuns(data, scaled, start, end, factors, first, run));
    return scaled;
  };
  const operation = JSON.stringify([name, side, layer.outputAxis, layer.groups]);
  graph.initializers.set(name, derivedTensor(graph.initializers.get(name) as FloatTensor, operation, factors, scale));
}

const knownMaxima = new WeakMap<FloatTensor, Map<string, Float32Array>>();

function maxima(layer: LinearLayer, side: Side, channels: number): Float32Array {
  const known = knownMaxima.get(layer.weight) ?? new Map<string, Float32Array>();
  const key = JSON.stringify([side, layer.outputAxis, layer.groups]);
  const largest = known.get(key) ?? new Float32Array(channels);
  if (!known.has(key)) {
    const { data } = layer.weight;
    forEachRow(layer, side, (start, end, first, run) => widenToRuns(data, start, end, largest, first, run));
    knownMaxima.set(layer.weight, known.set(key, largest));
  }
  return largest.slice();
}

function scaleRuns(
  data: Float32Array,
  scaled: Float32Array,
  start: number,
  end: number,
  factors: Float64Array,
  first: number,
  run: number,
): void {
  for (let at = start, channel = first; at < end; channel++) {
    const factor = factors[channel];
    for (const stop = at + run; at < stop; at++) scaled[at] = data[at] * factor;
  }
}

function widenToRuns(
  data: Float32Array,
  start: number,
  end: number,
  largest: Float32Array,
  first: number,
  run: number,
): void {
  for (let at = start, channel = first; at < end; channel++) {
    for (const stop = at + run; at < stop; at++) {
      const size = Math.abs(data[at]);
      if (size > largest[channel]) largest[channel] = size;
    }
  }
}
