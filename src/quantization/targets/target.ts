// What a deployment runtime can execute. A target is data: planning reads it to decide where quantizers go, and which
// kernel each layer gets.

import type { Node } from "../../onnx/graph.js";

export interface Target {
  name: string;
  /** The names of the kernels in `lowering/` that it runs. */
  kernels: readonly string[];
  /** The operators that it fuses with the Q/DQ pairs around them into an integer kernel. */
  integerOps: readonly string[];
  /** The integer operators that can also write floats, so that their output need not be quantized. */
  floatOutputOps: readonly string[];
  /** Whether a node of one of the `integerOps` has attributes that the integer kernel lacks or gets wrong. */
  lacksKernel(node: Node): boolean;
}

export function hasIntegerKernel(target: Target, node: Node): boolean {
  return node.domain === "" && target.integerOps.includes(node.op) && !target.lacksKernel(node);
}

export function writesFloats(target: Target, node: Node): boolean {
  return node.domain === "" && target.floatOutputOps.includes(node.op);
}
