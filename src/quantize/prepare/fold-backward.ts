import { numberAttribute } from "../../onnx/attributes.js";
import { isOp, type Node } from "../../onnx/graph.js";
import { floatTensor } from "../../onnx/tensor.js";
import { acceptsBias } from "../layer.js";
import { scaleOutputChannels } from "../rescale.js";
import { addToBias, affineOf, channelsOf, isZero } from "./affine.js";
import { type Editor, editNodes } from "./editor.js";
import type { Facts } from "./facts.js";
import type { Context } from "./pass.js";
import { ownLayer } from "./unshare.js";

/** Folds each BatchNorm, and arithmetic with constants, into the layer or the normalization that comes before. */
export function foldBackward({ model, facts }: Context): void {
  editNodes(model.graph, (editor, node) => {
    const normalizes = isOp(node, "BatchNormalization", "InstanceNormalization", "LayerNormalization");
    const foldNext = normalizes ? foldIntoNormalization : foldIntoLayer;
    while (foldNext(editor, facts, node));
  });
}

/** Folds in the node after the layer, and returns whether it could. */
function foldIntoLayer(editor: Editor, facts: Facts, node: Node): boolean {
  const layer = ownLayer(editor, node);
  const next = layer && editor.soleConsumer(layer.output);
  if (!layer || !next || (node.op !== "MatMul" && !acceptsBias(layer))) return false;
  const affine = affineOf(editor, next, channelsOf(layer, layer.outputChannels, facts));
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

function foldIntoNormalization(editor: Editor, facts: Facts, node: Node): boolean {
  const [gain, bias] = [editor.floats(node.inputs[1]), editor.floats(node.inputs[2])];
  const overLastAxis = node.op === "LayerNormalization";
  const [next, rank] = [
    editor.soleConsumer(node.outputs[0]),
    facts.get(node.outputs[0])?.rank ?? (overLastAxis ? 1 : 0),
  ];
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
