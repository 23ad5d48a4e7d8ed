import { allGraphs, type Graph, isOp, isOptionalInput, type Node, readsOf, tensorNamer, uniqueNamer } from "./graph.js";
import { type FloatTensor, isFloat, type Tensor } from "./tensor.js";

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

/** A `GraphIndex` that stays up to date, as long as every change to the graph goes through its methods. */
export class GraphEditor extends GraphIndex {
  private readonly removed = new Set<Node>();
  private readonly unique: (wanted: string) => string;

  /** `root` is the main graph, when `graph` is nested in it. */
  constructor(
    readonly graph: Graph,
    root = graph,
  ) {
    super(graph);
    this.unique = tensorNamer(root);
  }

  /** Yields the nodes in order, skipping those that are removed during the iteration. */
  *nodes(): Generator<Node> {
    for (const node of this.graph.nodes) if (!this.removed.has(node)) yield node;
  }

  floats(name: string): FloatTensor | undefined {
    const tensor = this.graph.initializers.get(name);
    return isFloat(tensor) ? tensor : undefined;
  }

  addConstant(wanted: string, tensor: Tensor): string {
    const name = this.unique(wanted);
    this.graph.initializers.set(name, tensor);
    return name;
  }

  setInputs(node: Node, inputs: string[]): void {
    this.unlink(node);
    node.inputs = inputs;
    for (const name of new Set(readsOf(node))) this.readers.set(name, [...this.consumers(name), node]);
  }

  setInput(node: Node, index: number, name: string): void {
    this.setInputs(node, Object.assign([...node.inputs], { [index]: name }));
  }

  setOutput(node: Node, name: string): void {
    this.producers.delete(node.outputs[0]);
    node.outputs[0] = name;
    this.producers.set(name, node);
  }

  swapOutputs(first: Node, second: Node): void {
    [first.outputs[0], second.outputs[0]] = [second.outputs[0], first.outputs[0]];
    for (const node of [first, second]) this.producers.set(node.outputs[0], node);
  }

  /** Turns a node into another operator with the same name and output. */
  rewrite(node: Node, op: string, inputs: string[], attributes: Node["attributes"] = {}): void {
    this.setInputs(node, inputs);
    Object.assign(node, { op, attributes, outputs: [node.outputs[0]] });
  }

  /** Removes a node. `successor` takes its names as aliases, so that users' rules for it still apply. */
  remove(node: Node, successor: Node | undefined): void {
    this.removed.add(node);
    this.unlink(node);
    for (const name of node.outputs) if (this.producer(name) === node) this.producers.delete(name);
    successor?.aliases.push(...[node.name, ...node.aliases].filter((name) => name !== ""));
  }

  /** Removes a node that has been folded into its producer, which takes over its output. */
  mergeIntoProducer(node: Node, producer: Node): void {
    this.remove(node, producer);
    this.setOutput(producer, node.outputs[0]);
  }

  /** Drops the removed nodes, and the constants that nothing reads any more. */
  finish(): void {
    this.graph.nodes = [...this.nodes()];
    for (const name of this.graph.initializers.keys()) {
      const needed = this.consumers(name).length > 0 || this.isOutput(name) || isOptionalInput(this.graph, name);
      if (!needed) this.graph.initializers.delete(name);
    }
  }

  private unlink(node: Node): void {
    for (const name of readsOf(node)) {
      this.readers.set(
        name,
        this.consumers(name).filter((reader) => reader !== node),
      );
    }
  }
}

/** Calls `visit` on each node of a graph, in order, and then applies the removals. */
export function editNodes(graph: Graph, visit: (editor: GraphEditor, node: Node) => void, root = graph): void {
  const editor = new GraphEditor(graph, root);
  for (const node of editor.nodes()) visit(editor, node);
  editor.finish();
}
