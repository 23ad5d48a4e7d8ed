import { create, fromBinary } from "@bufbuild/protobuf";
import {
  type AttributeProto,
  AttributeProtoSchema,
  FunctionProtoSchema,
  GraphProtoSchema,
  type NodeProto,
} from "onnx-buf";
import { decodeGraph, standardDomain } from "./decode.js";
import { encodeAttribute } from "./encode.js";
import { allGraphs, cloneModel, type Graph, type Model, type Node, subgraphsOf, tensorNamer } from "./graph.js";

/** Replaces each call of a model-local function by the function's nodes, so that its layers can be quantized. */
export function inlineFunctions(model: Model): void {
  if (model.functions.length === 0) return;
  const functions = new Map(model.functions.map(decodeFunction).map((each) => [keyOf(each), each]));
  const unique = tensorNamer(model.graph);
  const expand = (nodes: Node[], callers: LocalFunction[]): Node[] =>
    nodes.flatMap((node) => {
      for (const graph of subgraphsOf(node)) graph.nodes = expand(graph.nodes, callers);
      const called = functions.get(keyOf(node));
      if (!called || callers.includes(called)) return [node];
      return expand(instantiate(called, node, unique), [...callers, called]);
    });
  model.graph.nodes = expand(model.graph.nodes, []);
  const used = new Set(allGraphs(model.graph).flatMap(({ nodes }) => nodes.map(({ domain }) => domain)));
  model.domains = Object.fromEntries(Object.entries(model.domains).filter(([domain]) => used.has(domain)));
  model.functions = [];
}

function keyOf({ domain, op, overload = "" }: Pick<Node, "domain" | "op" | "overload">): string {
  return JSON.stringify([domain, op, overload]);
}

function instantiate(called: LocalFunction, call: Node, unique: (wanted: string) => string): Node[] {
  const body = called.body(call.attributes);
  const prefix = call.name || call.op;
  const names = new Map([
    ["", ""],
    ...body.inputs.map(({ name }, at): [string, string] => [name, call.inputs[at] ?? ""]),
  ]);
  for (const [at, { name }] of body.outputs.entries()) if (call.outputs[at]) names.set(name, call.outputs[at]);
  const rename = (name: string): string => {
    if (!names.has(name)) names.set(name, unique(`${prefix}/${name}`));
    return names.get(name) as string;
  };
  for (const graph of allGraphs(body)) renameTensors(graph, rename);
  for (const node of body.nodes) {
    node.name = `${prefix}/${node.name || node.op}`;
    node.aliases = [call.name, ...call.aliases].filter((name) => name !== "");
  }
  return body.nodes;
}

function renameTensors(graph: Graph, rename: (name: string) => string): void {
  for (const node of graph.nodes) {
    node.inputs = node.inputs.map(rename);
    node.outputs = node.outputs.map(rename);
  }
  for (const info of [...graph.inputs, ...graph.outputs]) info.name = rename(info.name);
  graph.initializers = new Map([...graph.initializers].map(([name, tensor]) => [rename(name), tensor]));
}

/** An ONNX function: an operator that a model defines in terms of other operators. */
interface LocalFunction {
  domain: string;
  op: string;
  overload: string;
  /** Returns a new copy of the function's graph, for a call with these attributes. */
  body(attributes: Node["attributes"]): Graph;
}

function decodeFunction(bytes: Uint8Array): LocalFunction {
  const { domain, name, overload } = fromBinary(FunctionProtoSchema, bytes);
  return {
    domain: standardDomain(domain),
    op: name,
    overload,
    body(attributes) {
      const proto = fromBinary(FunctionProtoSchema, bytes);
      const given = Object.entries(attributes).map(([key, value]) =>
        fromBinary(AttributeProtoSchema, encodeAttribute(key, value)),
      );
      bindAttributes(proto.node, new Map([...proto.attributeProto, ...given].map((each) => [each.name, each])));
      const [input, output] = [proto.input, proto.output].map((names) => names.map((each) => ({ name: each })));
      return decodeGraph(create(GraphProtoSchema, { node: proto.node, input, output }));
    },
  };
}

/** Resolves the attributes that refer to an attribute of the calling node. */
function bindAttributes(nodes: NodeProto[], values: ReadonlyMap<string, AttributeProto>): void {
  for (const node of nodes) {
    node.attribute = node.attribute.flatMap((attribute) => {
      if (attribute.g) bindAttributes(attribute.g.node, values);
      if (!attribute.refAttrName) return [attribute];
      const value = values.get(attribute.refAttrName);
      return value ? [{ ...value, name: attribute.name }] : [];
    });
  }
}

/** The model itself if it has no functions, and otherwise a copy with them inlined. */
export function withoutFunctions(model: Model): Model {
  if (model.functions.length === 0) return model;
  const copy = cloneModel(model);
  inlineFunctions(copy);
  return copy;
}
