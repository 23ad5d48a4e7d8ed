import { isOp, numberAttribute } from "../../onnx/graph.js";
import { editNodes } from "../../onnx/graph-index.js";
import { floatTensor } from "../../onnx/tensor.js";
import { unsharedLayer } from "./channel-affine.js";
import type { PassContext } from "./pass.js";

/** Folds a Gemm's alpha and beta into its constants, and reshapes a bias that is the same for every row to [N]. */
export function normalizeGemms({ model: { graph } }: PassContext): void {
  editNodes(graph, (editor, node) => {
    const weight = isOp(node, "Gemm") ? editor.floats(node.inputs[1]) : undefined;
    if (!weight) return;
    unsharedLayer(editor, node);
    for (const [index, attribute] of ["alpha", "beta"].entries()) {
      const [name, factor] = [node.inputs[index + 1], numberAttribute(node, attribute, 1)];
      const tensor = editor.floats(name);
      if (tensor || !name) delete node.attributes[attribute];
      if (!tensor || factor === 1) continue;
      const scaled = tensor.data.map((value) => value * factor);
      graph.initializers.set(name, floatTensor(scaled, tensor.dims));
    }
    const bias = editor.floats(node.inputs[2]);
    if (!bias || (bias.dims.length === 2 && bias.dims[0] !== 1)) return;
    const length = weight.dims[numberAttribute(node, "transB", 0) ? 0 : 1];
    const values = Float32Array.from({ length }, (_, at) => bias.data[at % bias.data.length]);
    graph.initializers.set(node.inputs[2], floatTensor(values));
  });
}

/** Fuses a MatMul of two matrices and the Add of its bias into one Gemm. */
export function fuseGemms({ model: { graph }, tensorInfo }: PassContext): void {
  // With an If, or a Squeeze without axes, a rank seen on the sample may not hold for another batch size.
  const ranksVary = graph.nodes.some((node) => isOp(node, "If") || (isOp(node, "Squeeze") && !node.inputs[1]));
  editNodes(graph, (editor, node) => {
    const bias = isOp(node, "MatMul") ? unsharedLayer(editor, node)?.bias : undefined;
    if (!bias) return;
    const [input, output] = [tensorInfo.get(node.inputs[0]), tensorInfo.get(bias.node.outputs[0])];
    if (input?.rank !== 2 || output?.rank !== 2 || (ranksVary && !input.shape)) return;
    const name = bias.node.inputs[bias.input];
    graph.initializers.set(name, floatTensor(bias.values));
    editor.mergeIntoProducer(bias.node, node);
    editor.rewrite(node, "Gemm", [...node.inputs, name]);
    node.originalOp ??= "MatMul";
  });
}
