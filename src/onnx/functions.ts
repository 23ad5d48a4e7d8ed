import { create, fromBinary } from "@bufbuild/protobuf";
import {
  type AttributeProto,
  AttributeProtoSchema,
  FunctionProtoSchema,
  GraphProtoSchema,
  type NodeProto,
} from "onnx-buf";
import { decodeGraph, standardDomain } from "./codec.js";
import { encodeAttribute } from "./encode.js";
import type { Graph, Node } from "./graph.js";

/** An operator that a model defines for itself, out of others. */
export interface LocalFunction {
  domain: string;
  name: string;
  /** Versions of the other operator domains that it uses. */
  domains: Record<string, number>;
  /** A fresh copy of its nodes, for a call with these attributes. */
  body(attributes: Node["attributes"]): Graph;
}

export function decodeFunction(bytes: Uint8Array): LocalFunction {
  const { domain, name, opsetImport } = fromBinary(FunctionProtoSchema, bytes);
  const imports = opsetImport.filter((entry) => standardDomain(entry.domain) !== "");
  return {
    domain: standardDomain(domain),
    name,
    domains: Object.fromEntries(imports.map((entry) => [entry.domain, Number(entry.version)])),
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

/** Fills in the attributes that refer to the caller's. */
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
