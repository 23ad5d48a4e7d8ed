// Helpers for folding passes: reads a node as a per-channel scale and shift, and edits a layer's constants safely.

import { isOp, type Node, numberAttribute } from "../../onnx/graph.js";
import { editNodes, type GraphEditor } from "../../onnx/graph-index.js";
import { type FloatTensor, floatTensor } from "../../onnx/tensor.js";
import { acceptsBias, type LinearLayer, linearLayer } from "../ops/linear-layer.js";
import type { PassContext, TensorInfoMap } from "./pass.js";

/** The position and size of a tensor's channel axis. */
export interface ChannelLayout {
  count: number;
  /** The tensor has at least this many axes. */
  rank: number;
  /** The number of axes after the channel axis. */
  trailing: number;
}

/** The function output = scale · input + shift, where `scale` and `shift` have the shape [channels]. */
export interface ChannelAffine {
  input: string;
  scale: Float64Array;
  shift: Float64Array;
  /** Whether the node's constants are scalars, and so apply to every channel alike. */
  uniform: boolean;
}

/** The layout of the tensors that a layer reads and writes. */
export function channelsOf({ node, weight }: LinearLayer, count: number, tensorInfo: TensorInfoMap): ChannelLayout {
  const rank = node.op === "MatMul" ? (tensorInfo.get(node.inputs[0])?.rank ?? 1) : weight.dims.length;
  return { count, rank, trailing: weight.dims.length - 2 };
}

/** Reads a BatchNorm, or arithmetic with a per-channel constant, as a `ChannelAffine`. Other nodes give undefined. */
export function affineOf(editor: GraphEditor, node: Node, channels: ChannelLayout): ChannelAffine | undefined {
  const affine = isOp(node, "BatchNormalization")
    ? batchNorm(editor, node, channels)
    : arithmetic(editor, node, channels);
  return affine?.scale.every(Number.isFinite) && affine.shift.every(Number.isFinite) ? affine : undefined;
}

function batchNorm(
  editor: GraphEditor,
  node: Node,
  { count, rank, trailing }: ChannelLayout,
): ChannelAffine | undefined {
  const [gain, bias, mean, variance] = node.inputs.slice(1).map((name) => editor.floats(name)?.data);
  if (!gain || !bias || !mean || !variance || gain.length !== count || rank - trailing !== 2) return undefined;
  if (node.outputs.length > 1 || numberAttribute(node, "training_mode", 0)) return undefined;
  const epsilon = numberAttribute(node, "epsilon", 1e-5);
  const scale = Float64Array.from(gain, (value, channel) => value / Math.sqrt(variance[channel] + epsilon));
  const shift = scale.map((value, channel) => bias[channel] - value * mean[channel]);
  return { input: node.inputs[0], scale, shift, uniform: false };
}

function arithmetic(
  editor: GraphEditor,
  node: Node,
  { count, rank, trailing }: ChannelLayout,
): ChannelAffine | undefined {
  if (!isOp(node, "Add", "Sub", "Mul", "Div")) return undefined;
  const side = editor.floats(node.inputs[1]) ? 1 : 0;
  const constant = editor.floats(node.inputs[side]);
  if (!constant || constant.dims.length > rank || (node.op === "Div" && side === 0)) return undefined;
  const { data, dims } = constant;
  const uniform = data.length === 1;
  if (!uniform && (data.length !== count || dims.at(-1 - trailing) !== count)) return undefined;
  const values = Float64Array.from({ length: count }, (_, channel) => data[uniform ? 0 : channel]);
  const affine = { input: node.inputs[1 - side], scale: values.map(() => 1), shift: values.map(() => 0), uniform };
  if (node.op === "Mul") return { ...affine, scale: values };
  if (node.op === "Div") return { ...affine, scale: values.map((value) => 1 / value) };
  if (node.op === "Add") return { ...affine, shift: values };
  if (side === 1) return { ...affine, shift: values.map((value) => -value) };
  return { ...affine, scale: values.map(() => -1), shift: values };
}

/** A constant that broadcasts `values` [channels] over a tensor. */
export function perChannel(values: Float64Array, { count, trailing }: ChannelLayout): FloatTensor {
  if (values.every((value) => value === values[0])) return floatTensor([values[0]], []);
  return floatTensor(values, [count, ...Array<number>(trailing).fill(1)]);
}

export const isZero = (values: Float64Array): boolean => values.every((value) => value === 0);

/** Adds `shift` [outputChannels] to the bias of a layer that `acceptsBias` and shares no constant. */
export function addToBias(editor: GraphEditor, layer: LinearLayer, shift: Float64Array): void {
  if (isZero(shift) || !acceptsBias(layer)) return;
  const { node, bias } = layer;
  if (!bias) {
    editor.setInput(node, 2, editor.addConstant(`${node.name}_bias`, floatTensor(shift)));
    return;
  }
  const name = bias.node.inputs[bias.input];
  const { data, dims } = editor.floats(name) as FloatTensor;
  const sums = data.map((value, channel) => value + shift[channel]);
  editor.graph.initializers.set(name, floatTensor(sums, dims));
}

/** Gives each layer its own names for its weight and bias, so that changing them changes no other node. */
export function unshareWeights({ model }: PassContext): void {
  editNodes(model.graph, unsharedLayer);
}

/** Returns the node as a linear layer, after copying any weight or bias that it shares with another node. */
export function unsharedLayer(editor: GraphEditor, node: Node): LinearLayer | undefined {
  if (!isOp(node, "Conv", "ConvTranspose", "Gemm", "MatMul")) return undefined;
  const layer = linearLayer(editor.graph, editor, node);
  for (const { node: reader, input } of [{ node, input: 1 }, layer?.bias ?? { node, input: 2 }]) {
    const name = reader.inputs[input];
    const tensor = editor.floats(name);
    const alone = editor.soleConsumer(name) && reader.inputs.indexOf(name) === input;
    if (tensor && !alone) editor.setInput(reader, input, editor.addConstant(name, tensor));
  }
  return layer;
}
