import { allGraphs, type Graph, isOp, type Node, readsOf, uniqueNamer } from "./graph.js";

/** Looks up the producer and the consumers of each tensor. It is a snapshot, so make a new one after rewiring. */
export class GraphIndex {
  protected readonly producers = new Map<string, Node>();
  protected readonly readers = new Map<string, Node[]>();
  private readonly outputs: Set<string>;

  constructor(graph: Graph) {
    this.outputs = new Set(graph.outputs.map(({ name }) => name));
    for (const node of graph.nodes) {
      for (const name of node.outputs) if (name) this.producers.set(name, node);
      for (const name of new Set(readsOf(node))) {
        const readers = this.readers.get(name);
        if (readers) readers.push(node);
        else this.readers.set(name, [node]);
      }
    }
  }

  producer(tensor: string): Node | undefined {
    return this.producers.get(tensor);
  }

  /** Returns the nodes that read a tensor, including any If or Loop whose body reads it. */
  consumers(tensor: string): readonly Node[] {
    return this.readers.get(tensor) ?? [];
  }

  isOutput(tensor: string): boolean {
    return this.outputs.has(tensor);
  }

  /** Returns the only node that reads a tensor, unless the tensor is also an output of the graph. */
  soleConsumer(tensor: string): Node | undefined {
    const readers = this.consumers(tensor);
    return readers.length === 1 && !this.isOutput(tensor) ? readers[0] : undefined;
  }
}

/** Sorts the nodes topologically, and otherwise keeps their order. Cycles are left for the runtime to report. */
export function sortNodes(graph: Graph): void {
  const graphIndex = new GraphIndex(graph);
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
      const producer = graphIndex.producer(name);
      if (producer && !seen.has(producer)) stack.push(producer);
    }
  }
  graph.nodes = [...sorted];
}

/** Gives every node a unique name. The first node with a given name keeps it, and later ones keep it as an alias. */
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
