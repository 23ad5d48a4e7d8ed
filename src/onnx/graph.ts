// An editable ONNX model as plain data. It survives structured cloning, so it can be cached and sent to workers.

import { type ElementType, type Tensor, toInt64 } from "./tensor.js";

export type Attribute =
  /** `exact` holds the integers when one of them is too large for a number. */
  | { kind: "int" | "float"; value: number; exact?: bigint[] }
  | { kind: "ints" | "floats"; value: number[]; exact?: bigint[] }
  | { kind: "string"; value: string }
  | { kind: "tensor"; value: Tensor }
  | { kind: "graph"; value: Graph }
  /** An encoded AttributeProto of any other kind, which is written back unchanged. */
  | { kind: "opaque"; value: Uint8Array };

export interface Node {
  name: string;
  op: string;
  /** The operator's domain, which is empty for standard operators. */
  domain: string;
  /** Tells apart local functions that have the same name. */
  overload?: string;
  /** An empty name stands for an optional input or output that is left out. */
  inputs: string[];
  outputs: string[];
  attributes: Record<string, Attribute>;
  /** The names of nodes that were folded into this one, so that users' rules still find them. */
  aliases: string[];
  /** The operator in the user's model, when preparation changed it. */
  originalOp?: string;
}

/** A number is a fixed size. A string is the name of a dynamic size, and is empty if that has no name. */
export type Dimension = number | string;

export interface ValueInfo {
  name: string;
  /** The type is absent when the runtime is to infer it, or when the value is not a tensor. */
  type?: ElementType;
  /** The shape is absent when the rank is unknown. */
  shape?: Dimension[];
  /** The encoded TypeProto of a sequence, map or optional, or of a tensor whose type or axes have denotations. */
  opaqueType?: Uint8Array;
  /** The encoded doc string and metadata, which are written back unchanged. */
  annotations?: Uint8Array;
}

export interface Graph {
  name: string;
  /** The nodes, in topological order. */
  nodes: Node[];
  initializers: Map<string, Tensor>;
  /** The inputs that must be fed. */
  inputs: ValueInfo[];
  /** The inputs that may be fed. Each has an initializer of its name, which is its default. */
  optionalInputs?: ValueInfo[];
  outputs: ValueInfo[];
  /** The encoded doc string and metadata. */
  annotations?: Uint8Array;
}

export interface Model {
  graph: Graph;
  /** The version of the standard operator set. */
  opset: number;
  /** Versions of other operator domains. */
  domains: Record<string, number>;
  /** The version of the file format. Without one, the model is written in a version that suits its opset. */
  irVersion?: number;
  /** The versions of the user's file, once preparation has raised them. The quantized model goes back to these. */
  original?: Pick<Model, "opset" | "irVersion">;
  metadata: Record<string, string>;
  /** The encoded doc string, domain and model version. */
  annotations?: Uint8Array;
  /** The model's local functions, as encoded FunctionProtos. */
  functions: Uint8Array[];
}

export function createNode(
  op: string,
  inputs: string[],
  outputs: string[],
  attributes: Node["attributes"] = {},
  name = "",
): Node {
  return { name, op, domain: "", inputs, outputs, attributes, aliases: [] };
}

/** The domain of ONNX Runtime's own operators. */
export const CONTRIB_DOMAIN = "com.microsoft";

export function isOp(node: Node | undefined, ...ops: string[]): boolean {
  return node !== undefined && node.domain === "" && ops.includes(node.op);
}

export function isOptionalInput({ optionalInputs = [] }: Graph, tensor: string): boolean {
  return optionalInputs.some(({ name }) => name === tensor);
}

export function subgraphsOf(node: Node): Graph[] {
  return Object.values(node.attributes).flatMap((attribute) => (attribute.kind === "graph" ? [attribute.value] : []));
}

/** The graph and every graph nested in it, outermost first. */
export function allGraphs(graph: Graph): Graph[] {
  return [graph, ...graph.nodes.flatMap(subgraphsOf).flatMap(allGraphs)];
}

/** The tensors of enclosing graphs that a subgraph reads. */
function outerReads(graph: Graph): string[] {
  const own = new Set([
    ...graph.inputs.map(({ name }) => name),
    ...graph.initializers.keys(),
    ...graph.nodes.flatMap((node) => node.outputs),
  ]);
  const reads = [...graph.nodes.flatMap(readsOf), ...graph.outputs.map(({ name }) => name)];
  return reads.filter((name) => !own.has(name));
}

/** Every tensor a node needs: its inputs, and what its If or Loop bodies take from outside. */
export function readsOf(node: Node): string[] {
  return [...node.inputs.filter((name) => name !== ""), ...subgraphsOf(node).flatMap(outerReads)];
}

/** Copies a graph so that it can be edited freely. The copy shares the tensors, which are never changed. */
function cloneGraph(graph: Graph): Graph {
  const cloneAttribute = (attribute: Attribute): Attribute =>
    attribute.kind === "graph" ? { kind: "graph", value: cloneGraph(attribute.value) } : attribute;
  return {
    ...graph,
    nodes: graph.nodes.map((node) => ({
      ...node,
      inputs: [...node.inputs],
      outputs: [...node.outputs],
      aliases: [...node.aliases],
      attributes: Object.fromEntries(Object.entries(node.attributes).map(([key, item]) => [key, cloneAttribute(item)])),
    })),
    initializers: new Map(graph.initializers),
    inputs: graph.inputs.map((info) => ({ ...info })),
    outputs: graph.outputs.map((info) => ({ ...info })),
  };
}

export function cloneModel(model: Model): Model {
  return { ...model, graph: cloneGraph(model.graph) };
}

/** Drops the nodes and initializers that no output depends on. */
export function removeUnused(graph: Graph): void {
  const needed = new Set([...graph.outputs, ...(graph.optionalInputs ?? [])].map(({ name }) => name));
  const kept: Node[] = [];
  for (const node of graph.nodes.toReversed()) {
    if (!node.outputs.some((name) => needed.has(name))) continue;
    kept.push(node);
    for (const name of readsOf(node)) needed.add(name);
  }
  graph.nodes = kept.reverse();
  for (const name of graph.initializers.keys()) if (!needed.has(name)) graph.initializers.delete(name);
}

/** Returns a function that makes tensor names which are not yet used in the graph or its subgraphs. */
export function tensorNamer(root: Graph): (wanted: string) => string {
  return uniqueNamer(
    allGraphs(root).flatMap((graph) => [
      ...graph.inputs.map(({ name }) => name),
      ...graph.initializers.keys(),
      ...graph.nodes.flatMap((node) => node.outputs),
    ]),
  );
}

export function uniqueNamer(used: Iterable<string>): (wanted: string) => string {
  const taken = new Set(used);
  return (wanted) => {
    let name = wanted;
    for (let suffix = 1; taken.has(name); suffix++) name = `${wanted}_${suffix}`;
    taken.add(name);
    return name;
  };
}

export const int = (value: number): Attribute => ({ kind: "int", value });
export const ints = (value: readonly number[]): Attribute => ({ kind: "ints", value: [...value] });
export const float = (value: number): Attribute => ({ kind: "float", value });
export const text = (value: string): Attribute => ({ kind: "string", value });

export function numberAttribute(node: Node, name: string, fallback: number): number {
  const attribute = node.attributes[name];
  return attribute?.kind === "int" || attribute?.kind === "float" ? attribute.value : fallback;
}

export function listAttribute(node: Node, name: string): number[] | undefined {
  const attribute = node.attributes[name];
  return attribute?.kind === "ints" || attribute?.kind === "floats" ? attribute.value : undefined;
}

/** The values of an `int` or `ints` attribute, without rounding. */
export function exactIntegers(attribute: Attribute | undefined): bigint[] | undefined {
  if (attribute?.kind !== "int" && attribute?.kind !== "ints") return undefined;
  return attribute.exact ?? [attribute.value].flat().map(toInt64);
}

export function integerAttribute(kind: "int" | "ints", exact: bigint[]): Attribute {
  const values = exact.map(Number);
  const rounded = values.every(Number.isSafeInteger) ? {} : { exact };
  return kind === "int" ? { kind, value: values[0], ...rounded } : { kind, value: values, ...rounded };
}

export function textAttribute(node: Node, name: string, fallback: string): string {
  const attribute = node.attributes[name];
  return attribute?.kind === "string" ? attribute.value : fallback;
}
