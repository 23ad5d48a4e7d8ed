// Folds BatchNorm, arithmetic with constants, and padding into the neighbouring Conv, Gemm or MatMul.
import { ints, isOp, listAttribute, type Node, numberAttribute, textAttribute } from "../../onnx/graph.js";
import { editNodes, type GraphEditor } from "../../onnx/graph-index.js";
import { floatTensor, numbersOf } from "../../onnx/tensor.js";
import {
  acceptsBias,
  inputChannelCount,
  type LinearLayer,
  responseToShifts,
  scaleInputChannels,
  scaleOutputChannels,
} from "../ops/linear-layer.js";
import {
  addToBias,
  affineOf,
  type ChannelAffine,
  type ChannelLayout,
  channelsOf,
  isZero,
  perChannel,
  unsharedLayer,
} from "./channel-affine.js";
import type { PassContext, TensorInfoMap } from "./pass.js";

/** Folds each BatchNorm, and arithmetic with constants, into the layer or the normalization that comes before. */
export function foldBackward({ model, tensorInfo }: PassContext): void {
  editNodes(model.graph, (editor, node) => {
    const normalizes = isOp(node, "BatchNormalization", "InstanceNormalization", "LayerNormalization");
    const foldNext = normalizes ? foldIntoNormalization : foldIntoLayer;
    while (foldNext(editor, tensorInfo, node));
  });
}

/** Folds the next node into this layer. Returns false if that is not possible. */
function foldIntoLayer(editor: GraphEditor, tensorInfo: TensorInfoMap, node: Node): boolean {
  const layer = unsharedLayer(editor, node);
  const next = layer && editor.soleConsumer(layer.output);
  if (!layer || layer.shared || !next || (node.op !== "MatMul" && !acceptsBias(layer))) return false;
  const affine = affineOf(editor, next, channelsOf(layer, layer.outputChannels, tensorInfo));
  if (affine?.input !== layer.output) return false;
  scaleOutputChannels(editor.graph, layer, affine.scale);
  if (acceptsBias(layer) || isZero(affine.shift)) {
    addToBias(editor, layer, affine.shift);
    editor.remove(next, node);
    editor.setOutput(layer.bias?.node ?? node, next.outputs[0]);
  } else {
    // A MatMul has no input for a bias, so the node stays on as the Add that holds it.
    editor.rewrite(next, "Add", [layer.output, editor.addConstant(`${node.name}_bias`, floatTensor(affine.shift))]);
  }
  return true;
}

function foldIntoNormalization(editor: GraphEditor, tensorInfo: TensorInfoMap, node: Node): boolean {
  const [gain, bias] = [editor.floats(node.inputs[1]), editor.floats(node.inputs[2])];
  const overLastAxis = node.op === "LayerNormalization";
  const next = editor.soleConsumer(node.outputs[0]);
  const rank = tensorInfo.get(node.outputs[0])?.rank ?? (overLastAxis ? 1 : 0);
  if (!next || !rank || gain?.dims.length !== 1 || bias?.data.length !== gain.data.length) return false;
  if (overLastAxis && ![-1, rank - 1].includes(numberAttribute(node, "axis", -1))) return false;
  const affine = affineOf(editor, next, { count: gain.data.length, rank, trailing: overLastAxis ? 0 : rank - 2 });
  if (affine?.input !== node.outputs[0]) return false;
  const { scale, shift } = affine;
  const folded = [
    gain.data.map((value, at) => value * scale[at]),
    bias.data.map((value, at) => value * scale[at] + shift[at]),
  ];
  for (const [index, values] of folded.entries()) {
    editor.setInput(node, index + 1, editor.addConstant(node.inputs[index + 1], floatTensor(values)));
  }
  editor.mergeIntoProducer(next, node);
  return true;
}

/** For these operators, scaling the first input scales the output by the same factor. */
const LINEAR_OPS = ["Reshape", "Transpose", "Flatten", "Squeeze", "Unsqueeze", "MatMul"];

/** Folds a single factor, such as attention's 1/√d, into a layer further back. */
export function hoistFactors({ model, tensorInfo }: PassContext): void {
  editNodes(model.graph, (editor, node) => {
    const rank = Math.min(1, tensorInfo.get(node.outputs[0])?.rank ?? 0);
    const affine = isOp(node, "Mul", "Div") ? affineOf(editor, node, { count: 1, rank, trailing: 0 }) : undefined;
    if (!affine || !editor.soleConsumer(affine.input)) return;
    const layer = sourceLayerOf(editor, affine.input);
    if (!layer || layer.shared) return;
    scaleOutputChannels(editor.graph, layer, new Float64Array(layer.outputChannels).fill(affine.scale[0]));
    editor.mergeIntoProducer(node, editor.producer(affine.input) as Node);
  });
}

/** Finds the layer that feeds this tensor through linear operators only, and feeds nothing else. */
function sourceLayerOf(editor: GraphEditor, tensor: string): LinearLayer | undefined {
  const producer = editor.producer(tensor);
  const reads = editor.consumers(tensor).flatMap((reader) => (isOp(reader, "Shape") ? [] : reader.inputs));
  if (!producer || editor.isOutput(tensor) || reads.filter((name) => name === tensor).length !== 1) return undefined;
  // A consumer that does not list the tensor as an input reads it from inside a subgraph.
  if (editor.consumers(tensor).some((reader) => !reader.inputs.includes(tensor))) return undefined;
  const candidates = isOp(producer, "Add") ? producer.inputs.map((name) => editor.producer(name)) : [producer];
  const layer = candidates.map((node) => node && unsharedLayer(editor, node)).find((each) => each?.output === tensor);
  if (layer) return acceptsBias(layer) || layer.node.op === "MatMul" ? layer : undefined;
  return isOp(producer, ...LINEAR_OPS) ? sourceLayerOf(editor, producer.inputs[0]) : undefined;
}

/**
 * After a forward fold, the tensor before the arithmetic is the one that gets quantized. Arithmetic that evens out the
 * channels or centres the values makes quantizing easier, so it is not folded beyond these limits.
 */
const MAX_SCALE_RATIO = 4;
const MAX_SHIFT = 4;

/** Folds BatchNorms, and arithmetic with constants, into the layer that comes after. */
export function foldForward({ model, tensorInfo }: PassContext): void {
  editNodes(model.graph, (editor, node) => {
    const layer = unsharedLayer(editor, node);
    if (!layer || layer.shared) return;
    const channels = channelsOf(layer, inputChannelCount(layer), tensorInfo);
    const { chain, affine } = chainBefore(editor, tensorInfo, node.inputs[0], channels);
    if (!affine) return;
    const { input, scale, shift } = affine;
    if (isZero(shift) || (absorbsShifts(layer) && shift.every((value) => Math.abs(value) <= MAX_SHIFT))) {
      addToBias(editor, layer, responseToShifts(layer, shift));
      editor.setInput(node, 0, input);
      for (const member of chain) editor.remove(member, node);
    } else if (chain.length > 1 || chain[0].op === "BatchNormalization") {
      // a·x + b = a·(x + b/a)
      const [last, ...others] = chain;
      const offsets = shift.map((value, channel) => value / scale[channel]);
      editor.rewrite(last, "Add", [input, editor.addConstant(`${last.name}_shift`, perChannel(offsets, channels))]);
      for (const member of others) editor.remove(member, node);
    } else return;
    scaleInputChannels(editor.graph, layer, scale);
  });
}

/** Whether an input shift can move into the bias. With padding it can't, as the padded zeros are not shifted. */
function absorbsShifts(layer: LinearLayer): boolean {
  const { node } = layer;
  const padded = hasAutoPad(node) || listAttribute(node, "pads")?.some((width) => width !== 0);
  return acceptsBias(layer) && node.op !== "ConvTranspose" && !padded;
}

/** Returns the affine nodes that feed only the tensor `end`, last first, and their composition. */
function chainBefore(
  editor: GraphEditor,
  tensorInfo: TensorInfoMap,
  end: string,
  channels: ChannelLayout,
): { chain: Node[]; affine?: ChannelAffine } {
  const chain: Node[] = [];
  let affine: ChannelAffine | undefined;
  for (let tensor = end; editor.soleConsumer(tensor); tensor = affine.input) {
    const node = editor.producer(tensor);
    const step = node && affineOf(editor, node, channels);
    if (!node || !step || broadcasts(tensorInfo, node, step, channels)) break;
    const longer = affine ? compose(step, affine) : step;
    const sizes = longer.scale.map(Math.abs).sort();
    if (sizes[0] === 0 || sizes[sizes.length - 1] > MAX_SCALE_RATIO * sizes[0]) break;
    chain.push(node);
    affine = longer;
  }
  return { chain, affine };
}

/** Whether the node's constant may broadcast its input to more channels or a higher rank. */
function broadcasts(tensorInfo: TensorInfoMap, node: Node, affine: ChannelAffine, channels: ChannelLayout): boolean {
  if (node.op === "BatchNormalization") return false;
  const { rank, shape } = tensorInfo.get(affine.input) ?? {};
  return rank !== channels.rank || (!affine.uniform && shape?.at(-1 - channels.trailing) !== channels.count);
}

function compose(first: ChannelAffine, second: ChannelAffine): ChannelAffine {
  return {
    input: first.input,
    scale: first.scale.map((value, channel) => value * second.scale[channel]),
    shift: first.shift.map((value, channel) => value * second.scale[channel] + second.shift[channel]),
    uniform: first.uniform && second.uniform,
  };
}

/** Whether a Conv computes its padding from the size of its input. */
function hasAutoPad(node: Node): boolean {
  return textAttribute(node, "auto_pad", "NOTSET").startsWith("SAME");
}

/** Folds a Pad that puts zeros around an image into the `pads` of the Conv that reads it. */
export function foldPads({ model: { graph } }: PassContext): void {
  editNodes(graph, (editor, pad) => {
    const conv = isOp(pad, "Pad") ? editor.soleConsumer(pad.outputs[0]) : undefined;
    if (!conv || !isOp(conv, "Conv") || conv.inputs.lastIndexOf(pad.outputs[0]) !== 0 || hasAutoPad(conv)) return;
    const [input, widthsName, value, axes] = pad.inputs;
    const zeros =
      textAttribute(pad, "mode", "constant") === "constant" && (!value || editor.floats(value)?.data[0] === 0);
    const tensor = graph.initializers.get(widthsName);
    if (!zeros || !tensor || axes) return;
    const widths = numbersOf(tensor);
    const isSpatial = (at: number): boolean => at % (widths.length / 2) >= 2;
    if (widths.some((width, at) => (isSpatial(at) ? width < 0 : width !== 0))) return;
    const own = listAttribute(conv, "pads");
    conv.attributes.pads = ints(widths.filter((_, at) => isSpatial(at)).map((width, at) => width + (own?.[at] ?? 0)));
    delete conv.attributes.auto_pad;
    editor.remove(pad, conv);
    editor.setInput(conv, 0, input);
  });
}
