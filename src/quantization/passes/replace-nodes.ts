// Helpers for the passes that replace one node by several, in the main graph and in its bodies.

import {
  createNode,
  type Graph,
  type Model,
  type Node,
  removeUnused,
  subgraphsOf,
  tensorNamer,
} from "../../onnx/graph.js";
import { elementCount, type FloatTensor, floatTensor, int64Tensor, isFloat, type Tensor } from "../../onnx/tensor.js";
import { withOuterConstants } from "../ops/scopes.js";

/** Collects the nodes that replace `source`. */
export class Replacement {
  readonly nodes: Node[] = [];

  constructor(
    readonly source: Node,
    private readonly graph: Graph,
    private readonly visible: Graph["initializers"],
    private readonly unique: (wanted: string) => string,
  ) {}

  /** The float constant that the source reads at this input, if it is one. */
  weight(input: number): FloatTensor | undefined {
    const tensor = this.visible.get(this.source.inputs[input]);
    return isFloat(tensor) ? tensor : undefined;
  }

  constant(tensor: Tensor, wanted = `${this.source.name}_constant`): string {
    const name = this.unique(wanted);
    this.graph.initializers.set(name, tensor);
    return name;
  }

  list(...values: number[]): string {
    return this.constant(int64Tensor(values));
  }

  /** Appends a node, and returns its output. Rules that name the source also match it. */
  op(op: string, inputs: string[], attributes: Node["attributes"] = {}): string {
    const { name, aliases } = this.source;
    const output = this.unique(`${name}/${op}_output`);
    const node = createNode(op, inputs, [output], attributes, this.unique(`${name}/${op}`));
    this.nodes.push({ ...node, aliases: [name, ...aliases] });
    return output;
  }

  /** Appends a node that reads the weights. It is known by the source's operator too, and by `name`. */
  layer(op: string, inputs: string[], attributes: Node["attributes"] = {}, name = this.source.name): string {
    const output = this.op(op, inputs, attributes);
    const node = this.nodes[this.nodes.length - 1];
    Object.assign(node, { name, originalOp: this.source.op, aliases: node.aliases.filter((alias) => alias !== name) });
    return output;
  }

  /** Makes a tensor that was just written one of the source's outputs. */
  output(tensor: string, index = 0): void {
    const renamed = (name: string): string => (name === tensor ? this.source.outputs[index] : name);
    for (const node of this.nodes) [node.inputs, node.outputs] = [node.inputs.map(renamed), node.outputs.map(renamed)];
  }
}

/** Calls `rewrite` on every node. One for which it writes nothing stays. */
export function replaceNodes(model: Model, rewrite: (replacement: Replacement) => void): void {
  const unique = tensorNamer(model.graph);
  const visit = (graph: Graph, scope: Graph): boolean => {
    let changed = false;
    graph.nodes = graph.nodes.flatMap((node) => {
      for (const body of subgraphsOf(node)) changed = visit(body, withOuterConstants(body, scope)) || changed;
      const replacement = new Replacement(node, graph, scope.initializers, unique);
      rewrite(replacement);
      changed ||= replacement.nodes.length > 0;
      return replacement.nodes.length > 0 ? replacement.nodes : [node];
    });
    if (changed) removeUnused(graph);
    return changed;
  };
  visit(model.graph, model.graph);
}

export const isInOrder = (perm: readonly number[]): boolean => perm.every((axis, at) => axis === at);

/** Axis i of the result is axis `perm[i]` of the tensor. */
export function transposed(tensor: FloatTensor, perm: readonly number[]): FloatTensor {
  if (isInOrder(perm)) return tensor;
  const { data } = tensor;
  const dims = perm.map((axis) => tensor.dims[axis]);
  const strides = perm.map((axis) => elementCount(tensor.dims.slice(axis + 1)));
  const result = new Float32Array(data.length);
  let to = 0;
  const copy = (axis: number, start: number): void => {
    const [size, stride] = [dims[axis], strides[axis]];
    if (axis < dims.length - 1) for (let at = 0; at < size; at++) copy(axis + 1, start + at * stride);
    else for (let at = 0; at < size; at++) result[to++] = data[start + at * stride];
  };
  copy(0, 0);
  return floatTensor(result, dims);
}
