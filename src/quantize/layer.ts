import { numberAttribute } from "../onnx/attributes.js";
import { type Graph, isOp, type Node } from "../onnx/graph.js";
import type { Links } from "../onnx/links.js";
import { type FloatTensor, floatTensor, isFloat } from "../onnx/tensor.js";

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
  /** Where the [outputChannels] bias is read: the node's third input, or for MatMul, the Add that follows it. */
  bias?: { node: Node; input: number; values: Float32Array };
  /** The layer's result, with the bias added. */
  output: string;
}

export function linearLayer(graph: Graph, links: Links, node: Node): LinearLayer | undefined {
  const weight = graph.initializers.get(node.inputs[1]);
  if (!isOp(node, "Conv", "ConvTranspose", "Gemm", "MatMul") || !isFloat(weight)) return undefined;
  if (node.op === "MatMul" && weight.dims.length !== 2) return undefined;
  if (node.op === "Gemm" && !isPlainGemm(node)) return undefined;
  const outputAxis = node.op === "Conv" || numberAttribute(node, "transB", 0) ? 0 : 1;
  const groups = numberAttribute(node, "group", 1);
  const outputChannels = weight.dims[outputAxis] * (node.op === "ConvTranspose" ? groups : 1);
  const bias = findBias(graph, links, node, outputChannels);
  const output = (bias?.node ?? node).outputs[0];
  return { node, weight, outputAxis, inputAxis: 1 - outputAxis, groups, outputChannels, bias, output };
}

function isPlainGemm(node: Node): boolean {
  const unscaled = numberAttribute(node, "alpha", 1) === 1 && numberAttribute(node, "beta", 1) === 1;
  return unscaled && numberAttribute(node, "transA", 0) === 0;
}

function findBias(graph: Graph, links: Links, node: Node, channels: number): LinearLayer["bias"] {
  const holder = node.op === "MatMul" ? links.soleConsumer(node.outputs[0]) : node;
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
