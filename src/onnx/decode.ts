// Decodes ONNX's protobuf messages into the plain `Model` of graph.ts.

import { isUtf8 } from "node:buffer";
import { create, type DescMessage, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import {
  type AttributeProto,
  AttributeProtoSchema,
  AttributeProto_AttributeType as AttributeType,
  TensorProto_DataLocation as DataLocation,
  TensorProto_DataType as DataType,
  FunctionProtoSchema,
  type GraphProto,
  GraphProtoSchema,
  ModelProtoSchema,
  type TensorProto,
  TensorProtoSchema,
  TypeProtoSchema,
  type ValueInfoProto,
  ValueInfoProtoSchema,
} from "onnx-buf";
import { type ExternalDataInfo, OLDEST_IR_VERSION } from "./encode.js";
import { type Attribute, CONTRIB_DOMAIN, type Graph, integerAttribute, type Model, type ValueInfo } from "./graph.js";
import { byteCount, ELEMENT_TYPES, type ElementType, elementTypeOf, type Tensor, tensorFromBytes } from "./tensor.js";

/** Thrown when a valid file holds something that `Model` can't represent. The message names that thing. */
export class Unsupported extends Error {}

export const standardDomain = (domain: string): string => (domain === "ai.onnx" ? "" : domain);

/** Fetches a tensor that is stored outside the model's file. */
type ExternalReader = (dataInfo: ExternalDataInfo, type: ElementType, dims: readonly number[]) => Tensor;

function refuseExternal({ location }: ExternalDataInfo): never {
  throw new Error(`its weights are in another file, "${location}"`);
}

export function decodeModel(bytes: Uint8Array, external: ExternalReader = refuseExternal): Model {
  const proto = fromBinary(ModelProtoSchema, withRawFloats(bytes), { readUnknownFields: false });
  if (!proto.graph) throw new Error("it holds no graph");
  // A domain that only local functions use need not be imported by the model. Where both do, the model's version holds.
  const imports = [...proto.functions, proto].flatMap(({ opsetImport }) => opsetImport);
  const { "": opset = 0, ...domains } = Object.fromEntries(
    imports.map(({ domain, version }) => [standardDomain(domain), Number(version)]),
  );
  const { docString, domain, modelVersion } = proto;
  const irVersion = Number(proto.irVersion);
  const { optionalInputs, ...graph } = decodeGraph(proto.graph, external);
  return {
    graph: optionalInputs && irVersion >= OLDEST_IR_VERSION ? { ...graph, optionalInputs } : graph,
    opset,
    irVersion,
    domains,
    ...annotationsOf(ModelProtoSchema, { docString, domain, modelVersion }),
    metadata: Object.fromEntries(proto.metadataProps.map(({ key, value }) => [key, value])),
    functions: proto.functions.map((body) => toBinary(FunctionProtoSchema, body)),
  };
}

function annotationsOf<Schema extends DescMessage>(
  schema: Schema,
  fields: MessageInitShape<Schema>,
): { annotations?: Uint8Array } {
  const given = Object.entries(fields).filter(([, value]) => value);
  const annotations = toBinary(schema, create(schema, Object.fromEntries(given) as MessageInitShape<Schema>));
  return annotations.length > 0 ? { annotations } : {};
}

export function decodeGraph(proto: GraphProto, external: ExternalReader = refuseExternal): Graph {
  if (proto.sparseInitializer.length > 0) throw new Unsupported("sparse initializers");
  const initializers = new Map(proto.initializer.map((tensor) => [tensor.name, decodeTensor(tensor, external)]));
  const optionalInputs = proto.input.filter(({ name }) => initializers.has(name)).map(decodeValueInfo);
  return {
    name: proto.name,
    nodes: proto.node.map((node) => ({
      name: node.name,
      op: node.opType,
      domain: standardDomain(node.domain),
      ...(node.overload && { overload: node.overload }),
      inputs: node.input,
      outputs: node.output,
      attributes: Object.fromEntries(
        node.attribute.map((item) => [item.name, decodeAttribute(item, node.domain, external)]),
      ),
      aliases: [],
    })),
    initializers,
    inputs: proto.input.filter(({ name }) => !initializers.has(name)).map(decodeValueInfo),
    ...(optionalInputs.length > 0 && { optionalInputs }),
    outputs: proto.output.map(decodeValueInfo),
    ...annotationsOf(GraphProtoSchema, { docString: proto.docString, metadataProps: proto.metadataProps }),
  };
}

function decodeValueInfo({ name, type, docString, metadataProps }: ValueInfoProto): ValueInfo {
  const named = { name, ...annotationsOf(ValueInfoProtoSchema, { docString, metadataProps }) };
  if (!type?.value.case) return named;
  if (type.value.case !== "tensorType") return { ...named, opaqueType: toBinary(TypeProtoSchema, type) };
  const { elemType, shape } = type.value.value;
  const denoted = [type, ...(shape?.dim ?? [])].some(({ denotation }) => denotation);
  return {
    ...named,
    ...((denoted || !elementTypeOf(elemType)) && { opaqueType: toBinary(TypeProtoSchema, type) }),
    type: elementTypeOf(elemType),
    shape: shape?.dim.map(({ value }) => {
      if (value.case === "dimValue" && value.value >= 0n) return Number(value.value);
      return value.case === "dimParam" ? value.value : "";
    }),
  };
}

function decodeAttribute(proto: AttributeProto, domain: string, external: ExternalReader): Attribute {
  // Only these domains' attributes are ever read. Those of others are written back as they came.
  if (["", CONTRIB_DOMAIN].includes(standardDomain(domain)) || proto.type === AttributeType.GRAPH) {
    if (proto.type === AttributeType.INT) return integerAttribute("int", [proto.i]);
    if (proto.type === AttributeType.FLOAT) return { kind: "float", value: proto.f };
    if (proto.type === AttributeType.INTS) return integerAttribute("ints", proto.ints);
    if (proto.type === AttributeType.FLOATS) return { kind: "floats", value: proto.floats };
    if (proto.type === AttributeType.STRING && isUtf8(proto.s))
      return { kind: "string", value: Buffer.from(proto.s).toString() };
    if (proto.type === AttributeType.TENSOR && proto.t)
      return { kind: "tensor", value: decodeTensor(proto.t, external) };
    if (proto.type === AttributeType.GRAPH && proto.g) {
      // Nothing can override a subgraph's initializers.
      const { optionalInputs: _listed, ...value } = decodeGraph(proto.g, external);
      return { kind: "graph", value };
    }
  }
  return { kind: "opaque", value: toBinary(AttributeProtoSchema, proto) };
}

/** Decodes a file that holds one TensorProto, as ONNX's test data does. */
export function decodeTensorFile(bytes: Uint8Array): { name: string; tensor: Tensor } {
  const proto = fromBinary(TensorProtoSchema, bytes);
  return { name: proto.name, tensor: decodeTensor(proto, refuseExternal) };
}

function decodeTensor(proto: TensorProto, external: ExternalReader): Tensor {
  const type = elementTypeOf(proto.dataType);
  if (!type) throw new Unsupported(`the tensor "${proto.name}" of type ${DataType[proto.dataType] ?? proto.dataType}`);
  const dims = proto.dims.map(Number);
  if (type === "string") return { type, dims, data: toBinary(TensorProtoSchema, proto) };
  if (proto.dataLocation === DataLocation.EXTERNAL) {
    const entries = Object.fromEntries(proto.externalData.map(({ key, value }) => [key, value]));
    const { location = "", offset = 0, length } = entries;
    const dataInfo = { location, offset: Number(offset), length: Number(length ?? byteCount(type, dims)) };
    return external(dataInfo, type, dims);
  }
  // Copy the bytes, so that one small tensor does not keep the whole file in memory.
  if (proto.rawData.length > 0) return tensorFromBytes(type, dims, new Uint8Array(proto.rawData));
  if (type === "float32") return { type, dims, data: new Float32Array(proto.floatData) };
  if (type === "float64") return { type, dims, data: Float64Array.from(proto.doubleData) };
  if (type === "int64") return { type, dims, data: BigInt64Array.from(proto.int64Data) };
  if (type === "uint64") return { type, dims, data: BigUint64Array.from(proto.uint64Data) };
  if (type === "uint32") return { type, dims, data: Uint32Array.from(proto.uint64Data, Number) };
  return { type, dims, data: new ELEMENT_TYPES[type].array(proto.int32Data) };
}

const DELIMITED = 2;
const FLOAT_DATA = 4;
const RAW_DATA = 9;

type Message = "model" | "graph" | "node" | "attribute" | "tensor";

/** For each message, the fields that lead to tensors, by their numbers in onnx.proto. */
const CHILDREN: Record<Message, Record<number, Message>> = {
  model: { 7: "graph" },
  graph: { 1: "node", 5: "tensor" },
  node: { 5: "attribute" },
  attribute: { 5: "tensor", 6: "graph" },
  tensor: {},
};

/**
 * Retags each tensor's `float_data` as `raw_data`. The protobuf library reads the former slowly, a number at a time,
 * although its packed bytes are the same as the latter's. Any damage is left for the decoder to report.
 */
export function withRawFloats(model: Uint8Array): Uint8Array {
  const tags: number[] = [];
  let at = 0;
  const varint = (): number => {
    let value = 0;
    for (let factor = 1, more = true; more; factor *= 128) {
      value += (model[at] & 127) * factor;
      more = model[at++] > 127;
    }
    return value;
  };
  const visit = (message: Message, end: number): void => {
    const dataTags: number[] = [];
    while (at < end) {
      const start = at;
      const tag = varint();
      const [field, wireType] = [tag >>> 3, tag & 7];
      const number = wireType === 0 || wireType === DELIMITED ? varint() : 0;
      const next = at + (wireType === DELIMITED ? number : wireType === 1 ? 8 : wireType === 5 ? 4 : 0);
      if (message === "tensor" && (field === FLOAT_DATA || field === RAW_DATA)) dataTags.push(start);
      if (wireType === DELIMITED && CHILDREN[message][field]) visit(CHILDREN[message][field], Math.min(next, end));
      at = next;
    }
    if (dataTags.length === 1 && model[dataTags[0]] === FLOAT_DATA * 8 + DELIMITED) tags.push(dataTags[0]);
  };
  visit("model", model.length);
  if (tags.length === 0) return model;
  const changed = new Uint8Array(model);
  for (const tag of tags) changed[tag] = RAW_DATA * 8 + DELIMITED;
  return changed;
}
