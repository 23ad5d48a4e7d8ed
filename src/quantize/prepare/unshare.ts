import { isOp, type Node } from "../../onnx/graph.js";
import { type LinearLayer, linearLayer } from "../layer.js";
import { type Editor, editNodes } from "./editor.js";
import type { Context } from "./pass.js";

/** Gives each layer its own names for its weight and bias, so that changing them changes no other node. */
export function unshareWeights({ model }: Context): void {
  editNodes(model.graph, ownLayer);
}

/** The layer that a node is, once nothing else reads its constants. */
export function ownLayer(editor: Editor, node: Node): LinearLayer | undefined {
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
