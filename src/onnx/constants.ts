import { allGraphs, type Graph, isOp } from "./graph.js";
import type { Tensor } from "./tensor.js";

/** The initializers, and the tensors of the Constant nodes, in a graph and its bodies. */
export function constantsOf(root: Graph): Map<string, Tensor> {
  const graphs = allGraphs(root);
  const constants = new Map(graphs.flatMap(({ initializers }) => [...initializers]));
  for (const node of graphs.flatMap(({ nodes }) => nodes)) {
    const { value } = node.attributes;
    if (isOp(node, "Constant") && value?.kind === "tensor") constants.set(node.outputs[0], value.value);
  }
  return constants;
}
