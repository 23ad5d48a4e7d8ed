import { createNode, type Graph, isOptionalInput, type Model, type Node, removeUnused, tensorNamer } from "./graph.js";
import { byteLengthOf } from "./lazy-tensor.js";
import { bytesOf, floatTensor, type Tensor } from "./tensor.js";

/** Constants up to this size are merged when their bytes are equal; larger ones only when they are one object. */
const COMPARED_BYTES = 1024;

/** Writes a new graph that reuses a source graph's inputs and constants. New names are short, to keep files small. */
export class GraphWriter {
  private readonly nodes: Node[];
  private readonly initializers: Map<string, Tensor>;
  private readonly known = new Map<Tensor | string, string>();
  private readonly unique: (wanted: string) => string;
  private readonly written = new Map<unknown, unknown>();
  private named = 0;

  constructor(
    private readonly source: Graph,
    nodes: readonly Node[] = [],
  ) {
    this.nodes = [...nodes];
    this.initializers = new Map(source.initializers);
    this.unique = tensorNamer(source);
  }

  freshName(): string {
    return this.unique(`q${(this.named++).toString(36)}`);
  }

  /** `name` replaces a constant of the source graph, and must have no reader that still wants the old one. */
  constant(tensor: Tensor, name?: string): string {
    // The user may feed another value, so no other constant can stand for a default, or the other way round.
    if (name && isOptionalInput(this.source, name)) return name;
    const small = byteLengthOf(tensor) <= COMPARED_BYTES;
    const key = small ? `${tensor.type}[${tensor.dims}]${Buffer.from(bytesOf(tensor)).toString("latin1")}` : tensor;
    const chosen = this.known.get(key) ?? name ?? this.freshName();
    this.known.set(key, chosen);
    this.initializers.set(chosen, tensor);
    return chosen;
  }

  /** Gives a constant of the source graph another value, under the same name. */
  replace(name: string, tensor: Tensor): void {
    this.initializers.set(name, tensor);
  }

  /** Calls `write` only the first time that it is given this key, so that several nodes can share what it writes. */
  once<Names>(key: unknown, write: () => Names): Names {
    if (!this.written.has(key)) this.written.set(key, write());
    return this.written.get(key) as Names;
  }

  scalar(value: number): string {
    return this.constant(floatTensor([value], []));
  }

  /** Appends a node with one output, and returns that output's name. */
  op(op: string, inputs: string[], attributes: Node["attributes"] = {}, output = this.freshName()): string {
    this.nodes.push(createNode(op, inputs, [output], attributes));
    return output;
  }

  /** A Sum of one term. It changes no value, and ONNX Runtime's optimizer neither removes it nor looks past it. */
  fusionBarrier(input: string, output?: string): string {
    return this.op("Sum", [input], {}, output);
  }

  add(node: Node): void {
    this.nodes.push(node);
  }

  finish(model: Model, outputs = this.source.outputs): Model {
    const graph = { ...this.source, nodes: this.nodes, initializers: this.initializers, outputs };
    removeUnused(graph);
    const added = graph.nodes.filter(({ domain }) => domain && !(domain in model.domains));
    const domains = { ...model.domains, ...Object.fromEntries(added.map(({ domain }) => [domain, 1])) };
    return { ...model, graph, domains };
  }
}
