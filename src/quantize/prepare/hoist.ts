import { isOp, type Node } from "../../onnx/graph.js";
import { acceptsBias, type LinearLayer } from "../layer.js";
import { scaleOutputChannels } from "../rescale.js";
import { affineOf } from "./affine.js";
import { type Editor, editNodes } from "./editor.js";
import type { Context } from "./pass.js";
import { ownLayer } from "./unshare.js";

/** Scaling the first input of one of these scales its output alike. */
const LINEAR = ["Reshape", "Transpose", "Flatten", "Squeeze", "Unsqueeze", "MatMul"];

/** Folds a single factor, such as attention's 1/√d, into a layer further back. */
export function hoistFactors({ model, facts }: Context): void {
  editNodes(model.graph, (editor, node) => {
    const rank = Math.min(1, facts.get(node.outputs[0])?.rank ?? 0);
    const affine = isOp(node, "Mul", "Div") ? affineOf(editor, node, { count: 1, rank, trailing: 0 }) : undefined;
    if (!affine || !editor.soleConsumer(affine.input)) return;
    const layer = sourceOf(editor, affine.input);
    if (!layer) return;
    scaleOutputChannels(editor.graph, layer, new Float64Array(layer.outputChannels).fill(affine.scale[0]));
    editor.mergeIntoProducer(node, editor.producer(affine.input) as Node);
  });
}

/** The layer whose output turns into this tensor and into no other. */
function sourceOf(editor: Editor, tensor: string): LinearLayer | undefined {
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
