// Encodes a `Model` as ONNX protobuf, and saves it with or without external data.

import { basename } from "node:path";
import { AttributeProto_AttributeType as AttributeType, TensorProto_DataLocation as DataLocation } from "onnx-buf";
import { writeAtomically } from "../util/files.js";
import {
  type Attribute,
  type Dimension,
  exactIntegers,
  type Graph,
  type Model,
  type Node,
  type ValueInfo,
} from "./graph.js";
import { byteLengthOf } from "./lazy-tensor.js";
import { bytesOf, ELEMENT_TYPES, type Tensor } from "./tensor.js";
import { WireWriter } from "./wire.js";

/** Where a tensor's bytes are, in a file beside the model. */
export interface ExternalDataInfo {
  location: string;
  offset: number;
  length: number;
}

/** The file format that came with each operator set, as [first opset, IR version]. */
const IR_VERSIONS = [
  [25, 13],
  [24, 12],
  [23, 11],
  [21, 10],
  [19, 9],
  [15, 8],
  [12, 7],
  [11, 6],
  [10, 5],
];
/** Before this version, every initializer had to be listed as an input, and none could be overridden. */
export const OLDEST_IR_VERSION = 4;

export function irVersionOf(opset: number): number {
  return IR_VERSIONS.find(([first]) => opset >= first)?.[1] ?? OLDEST_IR_VERSION;
}

/** The field numbers of onnx.proto. */
export const MODEL = { irVersion: 1, producer: 2, graph: 7, opset: 8, metadata: 14, function: 25 };
const OPSET = { domain: 1, version: 2 };
export const ENTRY = { key: 1, value: 2 };
export const GRAPH = { node: 1, name: 2, initializer: 5, input: 11, output: 12 };
const NODE = { input: 1, output: 2, name: 3, op: 4, attribute: 5, domain: 7, overload: 8 };
const ATTRIBUTE = { name: 1, float: 2, int: 3, string: 4, tensor: 5, graph: 6, floats: 7, ints: 8, type: 20 };
export const TENSOR = { dims: 1, type: 2, floats: 4, name: 8, raw: 9, external: 13, location: 14 };
const VALUE = { name: 1, type: 2 };
const TYPE = { tensor: 1, element: 1, shape: 2 };
const SHAPE = { dimension: 1, size: 1, name: 2 };

const ATTRIBUTE_TYPES = {
  int: AttributeType.INT,
  float: AttributeType.FLOAT,
  ints: AttributeType.INTS,
  floats: AttributeType.FLOATS,
  string: AttributeType.STRING,
  tensor: AttributeType.TENSOR,
  graph: AttributeType.GRAPH,
};

/** Initializers listed in `external` are written as references to external data. */
export function encodeModel(model: Model, external?: ReadonlyMap<Tensor, ExternalDataInfo>): Uint8Array {
  const writer = new ModelWriter(external);
  writer.model(model);
  return writer.finish();
}

export function encodeAttribute(name: string, attribute: Attribute): Uint8Array {
  const writer = new ModelWriter();
  writer.attribute(name, attribute);
  return writer.finish();
}

class ModelWriter extends WireWriter {
  constructor(private readonly external?: ReadonlyMap<Tensor, ExternalDataInfo>) {
    super();
  }

  model({ graph, opset, irVersion, domains, metadata, annotations, functions }: Model): void {
    this.integer(MODEL.irVersion, Math.max(irVersion ?? irVersionOf(opset), OLDEST_IR_VERSION));
    this.text(MODEL.producer, "quantsearch");
    if (annotations) this.raw(annotations);
    this.message(MODEL.graph, () => this.graph(graph));
    for (const [domain, version] of Object.entries({ "": opset, ...domains })) {
      this.message(MODEL.opset, () => {
        if (domain) this.text(OPSET.domain, domain);
        this.integer(OPSET.version, version);
      });
    }
    this.entries(MODEL.metadata, metadata);
    for (const body of functions) this.bytes(MODEL.function, body);
  }

  private entries(field: number, entries: object): void {
    for (const [key, value] of Object.entries(entries)) {
      this.message(field, () => {
        this.text(ENTRY.key, key);
        this.text(ENTRY.value, String(value));
      });
    }
  }

  private graph({ name, nodes, initializers, inputs, optionalInputs = [], outputs, annotations }: Graph): void {
    for (const node of nodes) this.message(GRAPH.node, () => this.node(node));
    this.text(GRAPH.name, name || "graph");
    for (const [key, tensor] of initializers) {
      this.message(GRAPH.initializer, () => this.tensor(tensor, key, this.external?.get(tensor)));
    }
    // A part of a graph may lack some defaults.
    const optional = optionalInputs.filter((info) => initializers.has(info.name));
    for (const info of [...inputs, ...optional]) this.message(GRAPH.input, () => this.valueInfo(info));
    for (const info of outputs) this.message(GRAPH.output, () => this.valueInfo(info));
    if (annotations) this.raw(annotations);
  }

  private node({ name, op, domain, overload, inputs, outputs, attributes }: Node): void {
    for (const input of inputs) this.text(NODE.input, input);
    for (const output of outputs) this.text(NODE.output, output);
    if (name) this.text(NODE.name, name);
    this.text(NODE.op, op);
    for (const key in attributes) this.message(NODE.attribute, () => this.attribute(key, attributes[key]));
    if (domain) this.text(NODE.domain, domain);
    if (overload) this.text(NODE.overload, overload);
  }

  attribute(name: string, attribute: Attribute): void {
    const { kind, value } = attribute;
    if (kind === "opaque") {
      this.raw(value);
      return;
    }
    this.text(ATTRIBUTE.name, name);
    for (const item of exactIntegers(attribute) ?? [])
      this.integer(kind === "int" ? ATTRIBUTE.int : ATTRIBUTE.ints, item);
    if (kind === "float") this.float(ATTRIBUTE.float, value);
    else if (kind === "string") this.text(ATTRIBUTE.string, value);
    else if (kind === "tensor") this.message(ATTRIBUTE.tensor, () => this.tensor(value));
    else if (kind === "graph") this.message(ATTRIBUTE.graph, () => this.graph(value));
    else if (kind === "floats") for (const item of value) this.float(ATTRIBUTE.floats, item);
    this.integer(ATTRIBUTE.type, ATTRIBUTE_TYPES[kind]);
  }

  private tensor(tensor: Tensor, name = "", dataInfo?: ExternalDataInfo): void {
    if (tensor.type === "string") this.raw(bytesOf(tensor));
    else {
      for (const size of tensor.dims) this.integer(TENSOR.dims, size);
      this.integer(TENSOR.type, ELEMENT_TYPES[tensor.type].code);
    }
    if (name) this.text(TENSOR.name, name);
    if (dataInfo) {
      this.entries(TENSOR.external, dataInfo);
      this.integer(TENSOR.location, DataLocation.EXTERNAL);
    } else if (tensor.type !== "string") {
      this.message(TENSOR.raw, () => this.deferred(byteLengthOf(tensor), () => bytesOf(tensor)));
    }
  }

  private valueInfo({ name, type, shape, opaqueType, annotations }: ValueInfo): void {
    this.text(VALUE.name, name);
    if (annotations) this.raw(annotations);
    if (opaqueType) this.bytes(VALUE.type, opaqueType);
    if (opaqueType || !type) return;
    this.message(VALUE.type, () =>
      this.message(TYPE.tensor, () => {
        this.integer(TYPE.element, ELEMENT_TYPES[type].code);
        if (shape) this.message(TYPE.shape, () => this.shape(shape));
      }),
    );
  }

  private shape(shape: readonly Dimension[]): void {
    for (const size of shape) {
      this.message(SHAPE.dimension, () => {
        if (typeof size === "number") this.integer(SHAPE.size, size);
        else if (size) this.text(SHAPE.name, size);
      });
    }
  }
}

/** Small tensors such as shapes and axes must stay in the model, where shape inference can read them. */
const SMALLEST_EXTERNAL_BYTES = 1024;
const ALIGNMENT = 64;

/** Saves a model and returns its size in bytes. With `externalData`, weights go to `<file name>.data` beside it. */
export function saveModel(model: Model, path: string, options: { externalData?: boolean } = {}): number {
  const external = new Map<Tensor, ExternalDataInfo>();
  let dataBytes = 0;
  for (const tensor of options.externalData ? model.graph.initializers.values() : []) {
    const length = tensor.data.byteLength;
    if (length < SMALLEST_EXTERNAL_BYTES || tensor.type === "string" || external.has(tensor)) continue;
    const offset = Math.ceil(dataBytes / ALIGNMENT) * ALIGNMENT;
    external.set(tensor, { location: `${basename(path)}.data`, offset, length });
    dataBytes = offset + length;
  }
  const encoded = encodeModel(model, external);
  if (options.externalData) {
    const data = new Uint8Array(dataBytes);
    for (const [tensor, { offset }] of external) data.set(bytesOf(tensor), offset);
    writeAtomically(`${path}.data`, data);
  }
  writeAtomically(path, encoded);
  return encoded.length + dataBytes;
}
