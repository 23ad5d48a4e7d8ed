// Finds the weights that several layers read, as ALBERT's blocks do. They are stored once, so nothing may rescale or
// tune them for one of those layers.

import { allGraphs, type Graph, isOp } from "../../onnx/graph.js";
import type { GraphIndex } from "../../onnx/graph-index.js";
import { elementCount, type Tensor } from "../../onnx/tensor.js";

/** A copy of a smaller weight takes no more room than the nodes that would be needed to avoid it. */
export const SMALLEST_SHARED = 256;

const known = new WeakMap<GraphIndex, Set<Tensor>>();

/** Layers share a weight if they read one tensor, under whatever names. Those in the graph's bodies count too. */
export function isShared(graph: Graph, graphIndex: GraphIndex, weight: Tensor): boolean {
  if (!known.has(graphIndex)) {
    const [seen, shared] = [new Set<Tensor>(), new Set<Tensor>()];
    for (const { nodes, initializers } of allGraphs(graph)) {
      for (const { inputs } of nodes.filter((node) => isOp(node, "Conv", "ConvTranspose", "Gemm", "MatMul"))) {
        const tensor = initializers.get(inputs[1]) ?? graph.initializers.get(inputs[1]);
        if (tensor && elementCount(tensor.dims) >= SMALLEST_SHARED) (seen.has(tensor) ? shared : seen).add(tensor);
      }
    }
    known.set(graphIndex, shared);
  }
  return known.get(graphIndex)?.has(weight) === true;
}
