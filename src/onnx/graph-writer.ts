import {
  allGraphs,
  createNode,
  type Graph,
  isOptionalInput,
  type Model,
  type Node,
  removeUnused,
  tensorNamer,
} from "./graph.js";
import { byteLengthOf } from "./lazy-tensor.js";
import { bytesOf, floatTensor, type Tensor } from "./tensor.js";

/** Constants up to this size are merged when their bytes are equal; larger ones only when they are one object. */
const COMPARED_BYTES = 1024;

/** The main graph, or an If, Loop or Scan body, while it is being written. */
interface Scope {
  nodes: Node[];
  /** What `once` has written that depends on this graph's tensors, and that no other graph may read. */
  written: Map<unknown, unknown>;
  /** The names that the bodies down to this one define, which hide any of the main graph's. */
  own: ReadonlySet<string>;
}

/** Writes a new graph that reuses a source graph's inputs and constants. New names are short, to keep files small. */
export class GraphWriter {
  private readonly nodes: Node[];
  private readonly initializers: Map<string, Tensor>;
  private readonly known = new Map<Tensor | string, string>();
  private readonly unique: (wanted: string) => string;
  private readonly written = new Map<unknown, unknown>();
  /** The constants that were written, and what the main graph computes from them alone. */
  private readonly fixed = new Set<string>();
  private scope: Scope;
  private added = 0;
  private named = 0;

  constructor(
    private readonly source: Graph,
    nodes: readonly Node[] = [],
  ) {
    this.nodes = [...nodes];
    this.scope = { nodes: this.nodes, written: new Map(), own: new Set() };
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
    const wanted = this.known.get(key) ?? name;
    const chosen = wanted === undefined || this.scope.own.has(wanted) ? this.freshName() : wanted;
    this.fixed.add(chosen);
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
    const holder = [this.scope.written, this.written].find((written) => written.has(key));
    if (holder) return holder.get(key) as Names;
    const before = this.added;
    const names = write();
    (this.added > before ? this.scope.written : this.written).set(key, names);
    return names;
  }

  scalar(value: number): string {
    return this.constant(floatTensor([value], []));
  }

  /** Appends a node with one output, and returns that output's name. */
  op(op: string, inputs: string[], attributes: Node["attributes"] = {}, output?: string): string {
    const node = createNode(op, inputs, [output ?? this.freshName()], attributes);
    const constant = output === undefined && inputs.every((name) => this.fixed.has(name) && !this.scope.own.has(name));
    // The runtime never folds a DequantizeLinear, and fuses it only with a node of its own graph.
    if (constant && op !== "DequantizeLinear") {
      this.nodes.push(node);
      this.fixed.add(node.outputs[0]);
    } else this.add(node);
    return node.outputs[0];
  }

  /** A Sum of one term. It changes no value, and ONNX Runtime's optimizer neither removes it nor looks past it. */
  fusionBarrier(input: string, output?: string): string {
    return this.op("Sum", [input], {}, output);
  }

  add(node: Node): void {
    this.scope.nodes.push(node);
    this.added++;
  }

  /**
   * Returns an If, Loop or Scan body with the nodes that `write` adds. New constants, and whatever is computed from them
   * alone, go to the main graph, so that all bodies share them.
   */
  body(source: Graph, write: () => void): Graph {
    const outer = this.scope;
    const inputs = source.inputs.map(({ name }) => name);
    const own = new Set([
      ...outer.own,
      ...inputs,
      ...source.initializers.keys(),
      ...source.nodes.flatMap((node) => node.outputs),
    ]);
    const body: Graph = { ...source, nodes: [], initializers: new Map(source.initializers) };
    this.scope = { nodes: body.nodes, written: new Map(), own };
    write();
    this.scope = outer;
    removeUnused(body);
    return body;
  }

  finish(model: Model, outputs = this.source.outputs): Model {
    const graph = { ...this.source, nodes: this.nodes, initializers: this.initializers, outputs };
    removeUnused(graph);
    const added = allGraphs(graph)
      .flatMap(({ nodes }) => nodes)
      .filter(({ domain }) => domain && !(domain in model.domains));
    const domains = { ...model.domains, ...Object.fromEntries(added.map(({ domain }) => [domain, 1])) };
    return { ...model, graph, domains };
  }
}
