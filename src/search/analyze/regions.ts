import { type Node, readsOf } from "../../onnx/graph.js";
import type { Network } from "../../quantize/network.js";
import { downstreamOf } from "./watch.js";

/**
 * Cuts the graph wherever a single tensor carries all that its layers have computed so far, and returns the layers of
 * each piece. So a residual block or an attention block stays whole. Masks and shapes that bypass the layers don't count.
 */
export function blocksOf(network: Network, layers: readonly Node[]): Node[][] {
  const computed = downstreamOf(network, layers);
  const { nodes } = network.graph;
  const lastRead = new Map(nodes.flatMap((node, at) => readsOf(node).map((tensor) => [tensor, at] as const)));
  const isLayer = new Set(layers);
  const live = new Set<string>();
  const blocks: Node[][] = [[]];
  for (const [at, node] of nodes.entries()) {
    if (isLayer.has(node)) blocks[blocks.length - 1].push(node);
    for (const tensor of node.outputs) if (computed.has(tensor) && network.isFloat(tensor)) live.add(tensor);
    for (const tensor of live) if ((lastRead.get(tensor) ?? 0) <= at) live.delete(tensor);
    if (live.size <= 1) blocks.push([]);
  }
  return blocks.filter((block) => block.length > 0);
}
