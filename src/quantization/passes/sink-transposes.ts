import { isOp, listAttribute, type Node } from "../../onnx/graph.js";
import { editNodes, type GraphEditor, sortNodes } from "../../onnx/graph-index.js";
import { floatTensor } from "../../onnx/tensor.js";
import type { PassContext, TensorInfoMap } from "./pass.js";

/**
 * A channels-last model has a Transpose on each side of every Conv. This moves the one after it past the bias,
 * normalization and clamp that follow, so that they can be folded, and drops it if the next Transpose undoes it.
 */
export function sinkTransposes({ model: { graph }, tensorInfo }: PassContext): void {
  editNodes(graph, (editor, node) => {
    const perm = isOp(node, "Transpose") ? listAttribute(node, "perm") : undefined;
    if (!perm || !isOp(editor.producer(node.inputs[0]), "Conv", "ConvTranspose")) return;
    while (swapWithNext(editor, tensorInfo, node, perm));
    cancelWithNext(editor, node, perm);
  });
  sortNodes(graph);
}

function swapWithNext(editor: GraphEditor, types: TensorInfoMap, transpose: Node, perm: readonly number[]): boolean {
  const [[source], [middle]] = [transpose.inputs, transpose.outputs];
  const next = editor.soleConsumer(middle);
  if (!next || !isOp(next, "Add", "Sub", "Mul", "Div", "Relu", "Clip")) return false;
  // A constant can be transposed by reshaping it only if it varies along at most one axis.
  const movable = (name: string): boolean => {
    const dims = editor.floats(name)?.dims;
    return dims !== undefined && dims.length <= perm.length && dims.filter((size) => size !== 1).length <= 1;
  };
  if (!next.inputs.every((name) => name === middle || name === "" || movable(name))) return false;
  const untransposed = (name: string): string => {
    const constant = editor.floats(name);
    if (!constant || constant.data.length === 1) return name === middle ? source : name;
    const dims = perm.map((_, axis) => constant.dims.at(perm.indexOf(axis) - perm.length) ?? 1);
    return editor.addConstant(name, floatTensor(constant.data, dims));
  };
  const [result] = next.outputs;
  editor.setInputs(next, next.inputs.map(untransposed));
  editor.setInputs(transpose, [middle]);
  editor.swapOutputs(transpose, next);
  types.set(middle, { type: types.get(result)?.type ?? "float32", rank: perm.length });
  return true;
}

function cancelWithNext(editor: GraphEditor, transpose: Node, perm: readonly number[]): void {
  const [[source], [middle]] = [transpose.inputs, transpose.outputs];
  const next = editor.soleConsumer(middle);
  const undoes = next && isOp(next, "Transpose") && listAttribute(next, "perm")?.every((axis, at) => perm[axis] === at);
  if (!undoes || !editor.soleConsumer(source)) return;
  const producer = editor.producer(source) as Node;
  editor.remove(transpose, producer);
  editor.mergeIntoProducer(next, producer);
}
