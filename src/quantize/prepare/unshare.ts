import { isOp } from "../../onnx/graph.js";
import { linearLayer } from "../layer.js";
import { editNodes } from "./editor.js";
import type { Context } from "./pass.js";

/** Gives each layer its own names for its weight and bias, so that changing them changes no other node. */
export function unshareWeights({ model: { graph } }: Context): void {
  editNodes(graph, (editor, node) => {
    if (!isOp(node, "Conv", "ConvTranspose", "Gemm", "MatMul")) return;
    const bias = linearLayer(graph, editor, node)?.bias ?? { node, input: 2 };
    for (const { node: reader, input } of [{ node, input: 1 }, bias]) {
      const name = reader.inputs[input];
      const tensor = editor.floats(name);
      const alone = editor.soleConsumer(name) && reader.inputs.indexOf(name) === input;
      if (tensor && !alone) editor.setInput(reader, input, editor.addConstant(name, tensor));
    }
  });
}
