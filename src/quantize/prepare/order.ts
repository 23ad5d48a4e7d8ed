import { allGraphs, type Graph, isOp, type Node, readsOf, uniqueNamer } from "../../onnx/graph.js";
import { Links } from "../../onnx/links.js";

/** Puts each node after those it reads from, and otherwise keeps the order. The runtime reports any cycle. */
export function sortNodes(graph: Graph): void {
  const links = new Links(graph);
  const seen = new Set<Node>();
  const sorted = new Set<Node>();
  const stack = graph.nodes.toReversed();
  for (let node = stack.pop(); node; node = stack.pop()) {
    if (seen.has(node)) {
      sorted.add(node);
      continue;
    }
    seen.add(node);
    stack.push(node);
    for (const name of readsOf(node).reverse()) {
      const producer = links.producer(name);
      if (producer && !seen.has(producer)) stack.push(producer);
    }
  }
  graph.nodes = [...sorted];
}

/** Gives every node a name of its own. The first with a name keeps it, and the others still answer to it. */
export function nameNodes(root: Graph): void {
  const nodes = allGraphs(root).flatMap((graph) => graph.nodes);
  const unique = uniqueNamer(nodes.flatMap((node) => [node.name, ...node.aliases]));
  const taken = new Set<string>();
  const counts = new Map<string, number>();
  for (const node of nodes) {
    const count = counts.get(node.op) ?? 0;
    counts.set(node.op, count + 1);
    if (!node.name) {
      // Constants are about to become initializers, and need no names.
      if (!isOp(node, "Constant")) node.name = unique(`${node.op}_${count}`);
    } else if (taken.has(node.name)) {
      node.aliases.push(node.name);
      node.name = unique(node.name);
    }
    taken.add(node.name);
  }
}
