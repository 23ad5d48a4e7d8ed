// ONNX Runtime's CPU provider. Its list of Q/DQ fusions is in qdq_selector_action_transformer.cc.

import { isOp, listAttribute, type Node, numberAttribute } from "../../onnx/graph.js";
import { isCubicResize } from "../ops/operators.js";
import type { Target } from "./target.js";

/** The integer AveragePool has no dilations, and miscounts a padded window that hangs over the edge. */
export function hasFaultyKernel(node: Node): boolean {
  if (!isOp(node, "AveragePool")) return false;
  const overhangs = numberAttribute(node, "ceil_mode", 0) === 1 && numberAttribute(node, "count_include_pad", 0) === 1;
  return overhangs || (listAttribute(node, "dilations") ?? []).some((dilation) => dilation !== 1);
}

export const ONNX_RUNTIME: Target = {
  name: "onnxruntime",
  kernels: [
    "embedding",
    "dynamic_lstm",
    "dynamic_attention",
    "dynamic",
    "dynamic_per_token",
    "blockwise",
    "float",
    "weight_only",
    "qdq",
  ],
  // Softmax is left out: its integer kernel is slower than the float one, and needs a fixed output scale.
  integerOps: [
    ...["Conv", "Gemm", "MatMul", "Add", "Mul", "Concat", "Where", "LeakyRelu", "Sigmoid"],
    ...["AveragePool", "GlobalAveragePool", "MaxPool", "Resize"],
    ...["Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Gather", "Slice", "Split"],
  ],
  floatOutputOps: ["Gemm", "MatMul"],
  lacksKernel: (node) => hasFaultyKernel(node) || isCubicResize(node),
};
