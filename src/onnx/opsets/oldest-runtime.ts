// Finds the oldest release of ONNX Runtime that loads a model, from its versions and from kernels that came later.

import { irVersionOf } from "../encode.js";
import { allGraphs, isOp, type Model, type Node } from "../graph.js";
import { type ElementTypes, inferTypes } from "../infer-types.js";

/** What a model needs of whatever runs it. */
export interface Requirements {
  opset: number;
  ir_version: number;
  /** The oldest ONNX Runtime that loads it, such as `1.18`. The float model's own operators may need a newer one. */
  onnxruntime: string;
}

/** The minor version of each release that raised a limit, and the newest opset, IR version and ai.onnx.ml opset in it. */
const RELEASES = [
  [0, 11, 6, 2],
  [3, 12, 7, 2],
  [6, 13, 7, 2],
  [8, 14, 7, 2],
  [9, 15, 8, 2],
  [11, 16, 8, 2],
  [12, 17, 8, 3],
  [14, 18, 8, 3],
  [15, 19, 9, 3],
  [17, 20, 9, 4],
  [18, 21, 10, 4],
  [21, 22, 10, 5],
  [23, 23, 11, 5],
  [24, 25, 13, 5],
];

/** The minor version from which every form of a node that quantization writes runs, if its opset allows an older one. */
function firstRelease(node: Node, types: ElementTypes): number {
  const type = types.get(node.inputs[0]) ?? "";
  if (node.op === "GatherBlockQuantized") return 20;
  if (isOp(node, "Cast") && type.includes("int4")) return 23;
  if (isOp(node, "Add") && type.includes("int8")) return 21;
  if (isOp(node, "DequantizeLinear") && (node.attributes.block_size || type.includes("int4"))) return 19;
  if (type.includes("float8")) return 16;
  if (type === "bfloat16") return 10;
  if (isOp(node, "DequantizeLinear")) return 7;
  return isOp(node, "MatMulInteger") || node.op.startsWith("DynamicQuantize") ? 8 : 0;
}

export function requirementsOf({ graph, opset, irVersion = irVersionOf(opset), domains }: Model): Requirements {
  const needed = [opset, irVersion, domains["ai.onnx.ml"] ?? 0];
  const found = RELEASES.find(([, ...limits]) => limits.every((limit, at) => needed[at] <= limit));
  let minor = found?.[0] ?? RELEASES[RELEASES.length - 1][0] + 1;
  let types: ElementTypes = new Map();
  for (const each of allGraphs(graph)) {
    types = inferTypes(each, types);
    for (const node of each.nodes) minor = Math.max(minor, firstRelease(node, types));
  }
  return { opset, ir_version: irVersion, onnxruntime: `1.${minor}` };
}
