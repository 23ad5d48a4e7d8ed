import { type Graph, type Node, readsOf, tensorNamer } from "./graph.js";
import { GraphIndex } from "./graph-index.js";
import { type FloatTensor, isFloat, type Tensor } from "./tensor.js";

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
      if (this.consumers(name).length === 0 && !this.isOutput(name)) this.graph.initializers.delete(name);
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
