import { type Graph, type Node, readsOf } from "./graph.js";

/** Who writes and who reads each tensor of a graph. A snapshot: make another after rewiring. */
export class Links {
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

  /** Includes an If or Loop whose body reads the tensor. */
  consumers(tensor: string): readonly Node[] {
    return this.readers.get(tensor) ?? [];
  }

  isOutput(tensor: string): boolean {
    return this.outputs.has(tensor);
  }

  /** The one node that reads a tensor, when nothing else can see it. */
  soleConsumer(tensor: string): Node | undefined {
    const readers = this.consumers(tensor);
    return readers.length === 1 && !this.isOutput(tensor) ? readers[0] : undefined;
  }
}
