import {
  createNode,
  exactIntegers,
  type Graph,
  int,
  listAttribute,
  type Node,
  numberAttribute,
  subgraphsOf,
} from "../graph.js";
import { inferTypes } from "../infer-types.js";
import { ELEMENT_TYPES, type ElementType, floatTensor, int64Tensor, type Tensor } from "../tensor.js";

/** What a node's conversion may ask about the graph that the node is in. */
export interface Scope {
  graph: Graph;
  /** Looks in the enclosing graphs too. */
  constantOf(tensor: string): Tensor | undefined;
  producerOf(tensor: string): Node | undefined;
  typeOf(tensor: string): ElementType | undefined;
  rankOf(tensor: string): number | undefined;
  /** Returns an unused tensor name, which may be the wanted one. */
  unique(wanted: string): string;
}

/** A node that is being converted to another opset, and the nodes that it needs around it. */
export class NodeRewriter {
  readonly before: Node[] = [];
  readonly after: Node[] = [];

  constructor(
    readonly node: Node,
    readonly scope: Scope,
  ) {}

  nodes(): Node[] {
    return [...this.before, this.node, ...this.after];
  }

  tensorName(role: string): string {
    return this.scope.unique(`${this.node.outputs[0]}_${role}`);
  }

  drop(attribute: string): void {
    delete this.node.attributes[attribute];
  }

  rename(op: string): void {
    Object.assign(this.node, { op, originalOp: this.node.originalOp ?? this.node.op });
  }

  /** Turns the node into another operator with the same name and outputs. */
  become(op: string, inputs: string[], attributes: Node["attributes"] = {}): void {
    this.rename(op);
    Object.assign(this.node, { inputs, attributes });
  }

  /** Adds a node ahead of this one, and returns its output. */
  compute(op: string, inputs: string[], attributes: Node["attributes"] = {}): string {
    const output = this.tensorName(op.toLowerCase());
    this.before.push(createNode(op, inputs, [output], attributes));
    return output;
  }

  /** Passes the node's result through one more operator, as its first input. */
  follow(op: string, inputs: string[], attributes: Node["attributes"] = {}): void {
    const [result, [output]] = [this.tensorName("inner"), this.node.outputs];
    this.node.outputs = [result];
    this.after.unshift(createNode(op, [result, ...inputs], [output], attributes));
  }

  addConstant(role: string, tensor: Tensor): string {
    const name = this.tensorName(role);
    this.scope.graph.initializers.set(name, tensor);
    return name;
  }

  list(...values: (number | bigint)[]): string {
    return this.addConstant("list", int64Tensor(values));
  }

  /** Adds a constant of the same type as the node's first input. */
  like(values: number | readonly number[], dims: readonly number[] = []): string {
    const constant = this.addConstant("constant", floatTensor([values].flat(), dims));
    const type = this.scope.typeOf(this.node.inputs[0]);
    if (!type) return this.compute("CastLike", [constant, this.node.inputs[0]]);
    return type === "float32" ? constant : this.cast(constant, type);
  }

  cast(tensor: string, type: ElementType): string {
    return this.compute("Cast", [tensor], { to: int(ELEMENT_TYPES[type].code) });
  }

  setInput(index: number, name: string): void {
    while (this.node.inputs.length < index) this.node.inputs.push("");
    this.node.inputs[index] = name;
  }

  /** Moves attributes that are integers, or lists of numbers, to inputs 1, 2 and so on. */
  moveToInputs(...attributes: string[]): void {
    for (const [index, name] of attributes.entries()) {
      const integers = exactIntegers(this.node.attributes[name]);
      const tensor = integers ? int64Tensor(integers) : floatTensor(listAttribute(this.node, name) ?? []);
      this.drop(name);
      if (tensor.data.length > 0) this.setInput(index + 1, this.addConstant(name, tensor));
    }
  }

  /** Moves a float attribute to a scalar input of the same type as the data. */
  moveToScalar(attribute: string, index: number): void {
    if (this.node.attributes[attribute]) this.setInput(index, this.like(numberAttribute(this.node, attribute, 0)));
    this.drop(attribute);
  }
}

/** Rewrites each standard node of a graph and of its subgraphs in place. `known` describes the main graph's tensors. */
export function rewriteNodes(
  root: Graph,
  known: ReadonlyMap<string, { type: ElementType; rank?: number }>,
  unique: Scope["unique"],
  rewrite: (rewriter: NodeRewriter) => void,
): void {
  const visit = (graph: Graph, outerTypes: Iterable<[string, ElementType]>, outer?: Scope): void => {
    const types = inferTypes(graph, outerTypes);
    const producers = new Map(graph.nodes.flatMap((node) => node.outputs.map((name) => [name, node] as const)));
    const scope: Scope = {
      graph,
      constantOf: (name) => graph.initializers.get(name) ?? outer?.constantOf(name),
      producerOf: (name) => producers.get(name),
      typeOf: (name) => types.get(name),
      rankOf: (name) => known.get(name)?.rank,
      unique,
    };
    graph.nodes = graph.nodes.flatMap((node) => {
      for (const body of subgraphsOf(node)) visit(body, types, scope);
      const rewriter = new NodeRewriter(node, scope);
      if (node.domain === "") rewrite(rewriter);
      return rewriter.nodes();
    });
  };
  visit(
    root,
    [...known].map(([name, { type }]) => [name, type]),
  );
}

export const REDUCTIONS = ["L1", "L2", "LogSum", "LogSumExp", "Max", "Mean", "Min", "Prod", "SumSquare"].map(
  (name) => `Reduce${name}`,
);

/** A Slice with this end goes to the end of its axis. */
export const TO_THE_END = 2n ** 63n - 1n;
