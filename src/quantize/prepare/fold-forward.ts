import { listAttribute } from "../../onnx/attributes.js";
import type { Node } from "../../onnx/graph.js";
import { acceptsBias, type LinearLayer } from "../layer.js";
import { inputChannelCount, responseToShifts, scaleInputChannels } from "../rescale.js";
import { type Affine, addToBias, affineOf, type Channels, channelsOf, isZero, perChannel } from "./affine.js";
import { type Editor, editNodes } from "./editor.js";
import type { Facts } from "./facts.js";
import { padsItself } from "./pads.js";
import type { Context } from "./pass.js";
import { ownLayer } from "./unshare.js";

/*
 * After this fold it is the raw tensor that gets quantized. Arithmetic that brings unlike channels to one size, or
 * distant values to zero, makes that easier, and so is kept.
 */
const MOST_SCALE_RATIO = 4;
const MOST_SHIFT = 4;

/** Folds BatchNorms, and arithmetic with constants, into the layer that comes after. */
export function foldForward({ model, facts }: Context): void {
  editNodes(model.graph, (editor, node) => {
    const layer = ownLayer(editor, node);
    if (!layer) return;
    const channels = channelsOf(layer, inputChannelCount(layer), facts);
    const { chain, affine } = chainBefore(editor, facts, node.inputs[0], channels);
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
  editor: Editor,
  facts: Facts,
  end: string,
  channels: Channels,
): { chain: Node[]; affine?: Affine } {
  const chain: Node[] = [];
  let affine: Affine | undefined;
  for (let tensor = end; editor.soleConsumer(tensor); tensor = affine.input) {
    const node = editor.producer(tensor);
    const step = node && affineOf(editor, node, channels);
    if (!node || !step || broadcasts(facts, node, step, channels)) break;
    const longer = affine ? compose(step, affine) : step;
    const sizes = longer.scale.map(Math.abs).sort();
    if (sizes[0] === 0 || sizes[sizes.length - 1] > MOST_SCALE_RATIO * sizes[0]) break;
    chain.push(node);
    affine = longer;
  }
  return { chain, affine };
}

/** Whether the node's constant might be what gives the result its channels or its rank. */
function broadcasts(facts: Facts, node: Node, { input, uniform }: Affine, channels: Channels): boolean {
  if (node.op === "BatchNormalization") return false;
  const { rank, shape } = facts.get(input) ?? {};
  return rank !== channels.rank || (!uniform && shape?.at(-1 - channels.trailing) !== channels.count);
}

function compose(first: Affine, second: Affine): Affine {
  return {
    input: first.input,
    scale: first.scale.map((value, channel) => value * second.scale[channel]),
    shift: first.shift.map((value, channel) => value * second.scale[channel] + second.shift[channel]),
    uniform: first.uniform && second.uniform,
  };
}
