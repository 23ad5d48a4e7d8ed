import { create, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import {
  type AttributeProto,
  AttributeProtoSchema,
  AttributeProto_AttributeType as AttributeType,
  FunctionProtoSchema,
  type GraphProto,
  type GraphProtoSchema,
  type ModelProto,
  ModelProtoSchema,
  type TensorProto,
  TensorProtoSchema,
  TypeProtoSchema,
  type ValueInfoProto,
  type ValueInfoProtoSchema,
} from "onnx-buf";
import type { Attribute, Graph, Model, ValueInfo } from "./graph.js";
import { bytesOf, ELEMENT_TYPES, elementTypeOf, type Tensor, tensorFromBytes, toInt64 } from "./tensor.js";

const standardDomain = (domain: string): string => (domain === "ai.onnx" ? "" : domain);

export function decodeModel(bytes: Uint8Array): Model {
  return modelFromProto(fromBinary(ModelProtoSchema, bytes));
}

export function modelFromProto(proto: ModelProto): Model {
  if (!proto.graph) throw new Error("it holds no graph");
  const { "": opset = 0, ...domains } = Object.fromEntries(
    proto.opsetImport.map(({ domain, version }) => [standardDomain(domain), Number(version)]),
  );
  return {
    graph: decodeGraph(proto.graph),
    opset,
    domains,
    metadata: Object.fromEntries(proto.metadataProps.map(({ key, value }) => [key, value])),
    functions: proto.functions.map((body) => toBinary(FunctionProtoSchema, body)),
  };
}

function decodeGraph(proto: GraphProto): Graph {
  const initializers = new Map(proto.initializer.map((tensor) => [tensor.name, decodeTensor(tensor)]));
  return {
    name: proto.name,
    nodes: proto.node.map((node) => ({
      name: node.name,
      op: node.opType,
      domain: standardDomain(node.domain),
      inputs: node.input,
      outputs: node.output,
      attributes: Object.fromEntries(node.attribute.map((item) => [item.name, decodeAttribute(item, node.domain)])),
      aliases: [],
    })),
    initializers,
    // Old exporters list every weight as an input too.
    inputs: proto.input.filter(({ name }) => !initializers.has(name)).map(decodeValueInfo),
    outputs: proto.output.map(decodeValueInfo),
  };
}

function decodeValueInfo({ name, type }: ValueInfoProto): ValueInfo {
  if (!type?.value.case) return { name };
  if (type.value.case !== "tensorType") return { name, opaqueType: toBinary(TypeProtoSchema, type) };
  const { elemType, shape } = type.value.value;
  return {
    name,
    type: elementTypeOf(elemType),
    shape: shape?.dim.map(({ value }) => {
      if (value.case === "dimValue" && value.value >= 0n) return Number(value.value);
      return value.case === "dimParam" ? value.value : "";
    }),
  };
}

function decodeAttribute(proto: AttributeProto, domain: string): Attribute {
  // Other domains use attributes for 64-bit keys and raw bytes, which numbers and strings would damage.
  if (standardDomain(domain) === "" || proto.type === AttributeType.GRAPH) {
    if (proto.type === AttributeType.INT) return { kind: "int", value: Number(proto.i) };
    if (proto.type === AttributeType.FLOAT) return { kind: "float", value: proto.f };
    if (proto.type === AttributeType.INTS) return { kind: "ints", value: proto.ints.map(Number) };
    if (proto.type === AttributeType.FLOATS) return { kind: "floats", value: proto.floats };
    if (proto.type === AttributeType.STRING) return { kind: "string", value: Buffer.from(proto.s).toString() };
    if (proto.type === AttributeType.TENSOR && proto.t) return { kind: "tensor", value: decodeTensor(proto.t) };
    if (proto.type === AttributeType.GRAPH && proto.g) return { kind: "graph", value: decodeGraph(proto.g) };
  }
  return { kind: "opaque", value: toBinary(AttributeProtoSchema, proto) };
}

function decodeTensor(proto: TensorProto): Tensor {
  const type = elementTypeOf(proto.dataType);
  if (!type) throw new Error(`tensor "${proto.name}" has the unsupported element type ${proto.dataType}`);
  const dims = proto.dims.map(Number);
  if (type === "string") return { type, dims, data: toBinary(TensorProtoSchema, proto) };
  // A copy, so that one small tensor does not keep the whole file in memory.
  if (proto.rawData.length > 0) return tensorFromBytes(type, dims, new Uint8Array(proto.rawData));
  if (type === "float32") return { type, dims, data: Float32Array.from(proto.floatData) };
  if (type === "float64") return { type, dims, data: Float64Array.from(proto.doubleData) };
  if (type === "int64") return { type, dims, data: BigInt64Array.from(proto.int64Data) };
  if (type === "uint64") return { type, dims, data: BigUint64Array.from(proto.uint64Data) };
  if (type === "uint32") return { type, dims, data: Uint32Array.from(proto.uint64Data, Number) };
  return { type, dims, data: new ELEMENT_TYPES[type].array(proto.int32Data) };
}

export function encodeModel(model: Model): Uint8Array {
  return toBinary(ModelProtoSchema, modelToProto(model));
}

/** The oldest file format that each operator set allows, as [first opset, IR version]. */
const IR_VERSIONS = [
  [25, 13],
  [24, 12],
  [23, 11],
  [21, 10],
  [19, 9],
  [0, 8],
];

export function modelToProto(model: Model): ModelProto {
  const opsets = Object.entries({ "": model.opset, ...model.domains });
  return create(ModelProtoSchema, {
    irVersion: BigInt(IR_VERSIONS.find(([opset]) => model.opset >= opset)?.[1] ?? 8),
    producerName: "quantsearch",
    opsetImport: opsets.map(([domain, version]) => ({ domain, version: BigInt(version) })),
    graph: encodeGraph(model.graph),
    metadataProps: Object.entries(model.metadata).map(([key, value]) => ({ key, value })),
    functions: model.functions.map((bytes) => fromBinary(FunctionProtoSchema, bytes)),
  });
}

function encodeGraph(graph: Graph): MessageInitShape<typeof GraphProtoSchema> {
  return {
    name: graph.name || "graph",
    node: graph.nodes.map((node) => ({
      name: node.name || undefined,
      opType: node.op,
      domain: node.domain || undefined,
      input: node.inputs,
      output: node.outputs,
      attribute: Object.entries(node.attributes).map(([name, attribute]) => encodeAttribute(name, attribute)),
    })),
    initializer: [...graph.initializers].map(([name, tensor]) => encodeTensor(name, tensor)),
    input: graph.inputs.map(encodeValueInfo),
    output: graph.outputs.map(encodeValueInfo),
  };
}

function encodeValueInfo({ name, type, shape, opaqueType }: ValueInfo): MessageInitShape<typeof ValueInfoProtoSchema> {
  if (opaqueType) return { name, type: fromBinary(TypeProtoSchema, opaqueType) };
  if (!type) return { name };
  const dim = shape?.map((size) => {
    if (typeof size === "number") return { value: { case: "dimValue" as const, value: BigInt(size) } };
    return size ? { value: { case: "dimParam" as const, value: size } } : {};
  });
  const value = { elemType: ELEMENT_TYPES[type].code, shape: dim && { dim } };
  return { name, type: { value: { case: "tensorType", value } } };
}

function encodeAttribute(name: string, { kind, value }: Attribute): MessageInitShape<typeof AttributeProtoSchema> {
  switch (kind) {
    case "int":
      return { name, type: AttributeType.INT, i: toInt64(value) };
    case "float":
      return { name, type: AttributeType.FLOAT, f: value };
    case "ints":
      return { name, type: AttributeType.INTS, ints: value.map(toInt64) };
    case "floats":
      return { name, type: AttributeType.FLOATS, floats: value };
    case "string":
      return { name, type: AttributeType.STRING, s: new Uint8Array(Buffer.from(value)) };
    case "tensor":
      return { name, type: AttributeType.TENSOR, t: encodeTensor("", value) };
    case "graph":
      return { name, type: AttributeType.GRAPH, g: encodeGraph(value) };
    case "opaque":
      return fromBinary(AttributeProtoSchema, value);
  }
}

function encodeTensor(name: string, tensor: Tensor): MessageInitShape<typeof TensorProtoSchema> {
  const rawData = bytesOf(tensor) as Uint8Array<ArrayBuffer>;
  if (tensor.type === "string") return { ...fromBinary(TensorProtoSchema, rawData), name };
  return { name, dims: tensor.dims.map(BigInt), dataType: ELEMENT_TYPES[tensor.type].code, rawData };
}
