import { isOp, type Node, numberAttribute } from "../../onnx/graph.js";
import { editNodes, type GraphEditor } from "../../onnx/graph-editor.js";
import { floatTensor } from "../../onnx/tensor.js";
import { acceptsBias, type LinearLayer, scaleOutputChannels } from "../ops/linear-layer.js";
import { addToBias, affineOf, channelsOf, isZero, ownLayer } from "./channel-affine.js";
import type { PassContext, TensorInfoMap } from "./pass.js";

/** Folds each BatchNorm, and arithmetic with constants, into the layer or the normalization that comes before. */
export function foldBackward({ model, tensorInfo }: PassContext): void {
  editNodes(model.graph, (editor, node) => {
    const normalizes = isOp(node, "BatchNormalization", "InstanceNormalization", "LayerNormalization");
    const foldNext = normalizes ? foldIntoNormalization : foldIntoLayer;
    while (foldNext(editor, tensorInfo, node));
  });
}

/** Folds in the node after the layer, and returns whether it could. */
function foldIntoLayer(editor: GraphEditor, tensorInfo: TensorInfoMap, node: Node): boolean {
  const layer = ownLayer(editor, node);
  const next = layer && editor.soleConsumer(layer.output);
  if (!layer || !next || (node.op !== "MatMul" && !acceptsBias(layer))) return false;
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
  const [next, rank] = [
    editor.soleConsumer(node.outputs[0]),
    tensorInfo.get(node.outputs[0])?.rank ?? (overLastAxis ? 1 : 0),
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

/** Scaling the first input of one of these scales its output alike. */
const LINEAR = ["Reshape", "Transpose", "Flatten", "Squeeze", "Unsqueeze", "MatMul"];

/** Folds a single factor, such as attention's 1/√d, into a layer further back. */
export function hoistFactors({ model, tensorInfo }: PassContext): void {
  editNodes(model.graph, (editor, node) => {
    const rank = Math.min(1, tensorInfo.get(node.outputs[0])?.rank ?? 0);
    const affine = isOp(node, "Mul", "Div") ? affineOf(editor, node, { count: 1, rank, trailing: 0 }) : undefined;
    if (!affine || !editor.soleConsumer(affine.input)) return;
    const layer = sourceOf(editor, affine.input);
    if (!layer) return;
    scaleOutputChannels(editor.graph, layer, new Float64Array(layer.outputChannels).fill(affine.scale[0]));
    editor.mergeIntoProducer(node, editor.producer(affine.input) as Node);
  });
}

/** The layer whose output turns into this tensor and into no other. */
function sourceOf(editor: GraphEditor, tensor: string): LinearLayer | undefined {
  const producer = editor.producer(tensor);
  const reads = editor.consumers(tensor).flatMap((reader) => (isOp(reader, "Shape") ? [] : reader.inputs));
  if (!producer || editor.isOutput(tensor) || reads.filter((name) => name === tensor).length !== 1) return undefined;
  // A subgraph's reads are not among its node's inputs.
  if (editor.consumers(tensor).some((reader) => !reader.inputs.includes(tensor))) return undefined;
  const candidates = isOp(producer, "Add") ? producer.inputs.map((name) => editor.producer(name)) : [producer];
  const layer = candidates.map((node) => node && ownLayer(editor, node)).find((each) => each?.output === tensor);
  if (layer) return acceptsBias(layer) || layer.node.op === "MatMul" ? layer : undefined;
  return isOp(producer, ...LINEAR) ? sourceOf(editor, producer.inputs[0]) : undefined;
}
