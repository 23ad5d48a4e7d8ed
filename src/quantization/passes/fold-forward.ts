import { ints, isOp, listAttribute, type Node, textAttribute } from "../../onnx/graph.js";
import { editNodes, type GraphEditor } from "../../onnx/graph-editor.js";
import { numbersOf } from "../../onnx/tensor.js";
import {
  acceptsBias,
  inputChannelCount,
  type LinearLayer,
  responseToShifts,
  scaleInputChannels,
} from "../ops/linear-layer.js";
import {
  addToBias,
  affineOf,
  type ChannelAffine,
  type Channels,
  channelsOf,
  isZero,
  ownLayer,
  perChannel,
} from "./channel-affine.js";
import type { PassContext, TensorInfoMap } from "./pass.js";

/*
 * After this fold it is the raw tensor that gets quantized. Arithmetic that brings unlike channels to one size, or
 * distant values to zero, makes that easier, and so is kept.
 */
const MOST_SCALE_RATIO = 4;
const MOST_SHIFT = 4;

/** Folds BatchNorms, and arithmetic with constants, into the layer that comes after. */
export function foldForward({ model, tensorInfo }: PassContext): void {
  editNodes(model.graph, (editor, node) => {
    const layer = ownLayer(editor, node);
    if (!layer) return;
    const channels = channelsOf(layer, inputChannelCount(layer), tensorInfo);
    const { chain, affine } = chainBefore(editor, tensorInfo, node.inputs[0], channels);
    if (!affine) return;
    const { input, scale, shift } = affine;
    if (isZero(shift) || (absorbsShifts(layer) && shift.every((value) => Math.abs(value) <= MOST_SHIFT))) {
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

/** Padding is not shifted with the rest, so at the borders a shift would not add the same as elsewhere. */
function absorbsShifts(layer: LinearLayer): boolean {
  const { node } = layer;
  const padded = padsItself(node) || listAttribute(node, "pads")?.some((width) => width !== 0);
  return acceptsBias(layer) && node.op !== "ConvTranspose" && !padded;
}

/** The affine nodes that lead to a tensor and nowhere else, last first, and what they compute together. */
function chainBefore(
  editor: GraphEditor,
  tensorInfo: TensorInfoMap,
  end: string,
  channels: Channels,
): { chain: Node[]; affine?: ChannelAffine } {
  const chain: Node[] = [];
  let affine: ChannelAffine | undefined;
  for (let tensor = end; editor.soleConsumer(tensor); tensor = affine.input) {
    const node = editor.producer(tensor);
    const step = node && affineOf(editor, node, channels);
    if (!node || !step || broadcasts(tensorInfo, node, step, channels)) break;
    const longer = affine ? compose(step, affine) : step;
    const sizes = longer.scale.map(Math.abs).sort();
    if (sizes[0] === 0 || sizes[sizes.length - 1] > MOST_SCALE_RATIO * sizes[0]) break;
    chain.push(node);
    affine = longer;
  }
  return { chain, affine };
}

/** Whether the node's constant might be what gives the result its channels or its rank. */
function broadcasts(
  tensorInfo: TensorInfoMap,
  node: Node,
  { input, uniform }: ChannelAffine,
  channels: Channels,
): boolean {
  if (node.op === "BatchNormalization") return false;
  const { rank, shape } = tensorInfo.get(input) ?? {};
  return rank !== channels.rank || (!uniform && shape?.at(-1 - channels.trailing) !== channels.count);
}

function compose(first: ChannelAffine, second: ChannelAffine): ChannelAffine {
  return {
    input: first.input,
    scale: first.scale.map((value, channel) => value * second.scale[channel]),
    shift: first.shift.map((value, channel) => value * second.scale[channel] + second.shift[channel]),
    uniform: first.uniform && second.uniform,
  };
}

/** Whether a Conv works out its own padding from the size of its input. */
export function padsItself(node: Node): boolean {
  return textAttribute(node, "auto_pad", "NOTSET").startsWith("SAME");
}

/** A Pad that puts zeros around an image becomes the padding of the Conv that reads it. */
export function foldPads({ model: { graph } }: PassContext): void {
  editNodes(graph, (editor, pad) => {
    const conv = isOp(pad, "Pad") ? editor.soleConsumer(pad.outputs[0]) : undefined;
    if (!conv || !isOp(conv, "Conv") || conv.inputs.lastIndexOf(pad.outputs[0]) !== 0 || padsItself(conv)) return;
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
