import { numberAttribute } from "../../onnx/attributes.js";
import { isOp, type Node } from "../../onnx/graph.js";
import { type FloatTensor, floatTensor } from "../../onnx/tensor.js";
import { acceptsBias, type LinearLayer } from "../layer.js";
import type { Editor } from "./editor.js";
import type { Facts } from "./facts.js";

/** Where a tensor keeps its channels. */
export interface Channels {
  count: number;
  /** The tensor has at least this many axes. */
  rank: number;
  /** How many of them come after the channels. */
  trailing: number;
}

/** output = scale · input + shift, each [channels]. */
export interface Affine {
  input: string;
  scale: Float64Array;
  shift: Float64Array;
  /** Its constants are single numbers. */
  uniform: boolean;
}

/** The layout of the tensors that a layer reads and writes. */
export function channelsOf({ node, weight }: LinearLayer, count: number, facts: Facts): Channels {
  const rank = node.op === "MatMul" ? (facts.get(node.inputs[0])?.rank ?? 1) : weight.dims.length;
  return { count, rank, trailing: weight.dims.length - 2 };
}

/** Undefined unless the node is a BatchNorm, or arithmetic with a constant that is the same within each channel. */
export function affineOf(editor: Editor, node: Node, channels: Channels): Affine | undefined {
  const affine = isOp(node, "BatchNormalization")
    ? batchNorm(editor, node, channels)
    : arithmetic(editor, node, channels);
  return affine?.scale.every(Number.isFinite) && affine.shift.every(Number.isFinite) ? affine : undefined;
}

function batchNorm(editor: Editor, node: Node, { count, rank, trailing }: Channels): Affine | undefined {
  const [gain, bias, mean, variance] = node.inputs.slice(1).map((name) => editor.floats(name)?.data);
  if (!gain || !bias || !mean || !variance || gain.length !== count || rank - trailing !== 2) return undefined;
  if (node.outputs.length > 1 || numberAttribute(node, "training_mode", 0)) return undefined;
  const epsilon = numberAttribute(node, "epsilon", 1e-5);
  const scale = Float64Array.from(gain, (value, channel) => value / Math.sqrt(variance[channel] + epsilon));
  const shift = scale.map((value, channel) => bias[channel] - value * mean[channel]);
  return { input: node.inputs[0], scale, shift, uniform: false };
}

function arithmetic(editor: Editor, node: Node, { count, rank, trailing }: Channels): Affine | undefined {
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
export function perChannel(values: Float64Array, { count, trailing }: Channels): FloatTensor {
  if (values.every((value) => value === values[0])) return floatTensor([values[0]], []);
  return floatTensor(values, [count, ...Array<number>(trailing).fill(1)]);
}

export const isZero = (values: Float64Array): boolean => values.every((value) => value === 0);

/** Adds `shift` [outputChannels] to the bias of a layer that `acceptsBias` and shares no constant. */
export function addToBias(editor: Editor, layer: LinearLayer, shift: Float64Array): void {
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
