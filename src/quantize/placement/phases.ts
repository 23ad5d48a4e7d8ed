import { isOp, type Node } from "../../onnx/graph.js";
import type { Network } from "../network.js";
import { ruleOf } from "../operators.js";

const BOUNDED = ["Tanh", "Sigmoid", "Softmax"];

/** What an angle is computed from, or nothing if that takes a convolution, two products or a bounded function. */
function shallowSourcesOf({ links }: Network, end: Node): Node[] {
  const sources = new Set([end]);
  let products = 0;
  for (const node of sources) {
    if (isOp(node, ...BOUNDED)) return [];
    if (ruleOf(node)?.kind === "linear" && (++products > 1 || !isOp(node, "MatMul", "Gemm"))) return [];
    for (const producer of node.inputs.flatMap((tensor) => links.producer(tensor) ?? [])) {
      if (!isOp(producer, "Shape", "Size")) sources.add(producer);
    }
  }
  return [...sources].slice(1);
}

/**
 * The nodes that turn positions, times or coordinates into the angles for a Sin or Cos, as in rotary and Fourier
 * embeddings. An angle runs to hundreds of turns, and all that counts is its fraction of one.
 */
export function phaseNodes(network: Network): Node[] {
  return network.graph.nodes.flatMap((node) => (isOp(node, "Sin", "Cos") ? shallowSourcesOf(network, node) : []));
}
