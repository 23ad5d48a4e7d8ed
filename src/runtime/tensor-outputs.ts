// The runtime's JavaScript bindings return only tensors, so a model's other outputs are turned into tensors.

import { fromBinary } from "@bufbuild/protobuf";
import { TypeProtoSchema } from "onnx-buf";
import {
  createNode,
  type Graph,
  int,
  isOp,
  type Model,
  type Node,
  tensorNamer,
  type ValueInfo,
} from "../onnx/graph.js";
import { GraphIndex } from "../onnx/graph-index.js";
import { ELEMENT_TYPES, floatTensor, int64Tensor, type Tensor } from "../onnx/tensor.js";

type Namer = (wanted: string) => string;

function isSequenceOfNumbers(opaqueType: Uint8Array): boolean {
  const { value } = fromBinary(TypeProtoSchema, opaqueType);
  const element = value.case === "sequenceType" ? value.value.elemType?.value : undefined;
  return element?.case === "tensorType" && element.value.elemType !== ELEMENT_TYPES.string.code;
}

/** Joins the values of a sequence's tensors into one float32 list. A Loop allows any shapes, and an empty sequence. */
function flattenSequence(sequence: string, output: string, unique: Namer): Node[] {
  const names = ["count", "go", "empty", "flat", "at", "going", "still", "before", "after", "item", "list", "floats"];
  const [count, go, empty, flat, at, going, still, before, after, item, list, floats] = names.map(unique);
  const constant = (name: string, value: Tensor): Node =>
    createNode("Constant", [], [name], { value: { kind: "tensor", value } });
  const flag = (name: string): ValueInfo => ({ name, type: "bool", shape: [] });
  const values = (name: string): ValueInfo => ({ name, type: "float32", shape: [""] });
  const body: Graph = {
    name: "flatten",
    nodes: [
      createNode("Identity", [going], [still]),
      createNode("SequenceAt", [sequence, at], [item]),
      createNode("Reshape", [item, flat], [list]),
      createNode("Cast", [list], [floats], { to: int(ELEMENT_TYPES.float32.code) }),
      createNode("Concat", [before, floats], [after], { axis: int(0) }),
    ],
    initializers: new Map([[flat, int64Tensor([-1])]]),
    inputs: [{ name: at, type: "int64", shape: [] }, flag(going), values(before)],
    outputs: [flag(still), values(after)],
  };
  return [
    constant(go, { type: "bool", dims: [], data: Uint8Array.of(1) }),
    constant(empty, floatTensor([])),
    createNode("SequenceLength", [sequence], [count]),
    createNode("Loop", [count, go, empty], [output], { body: { kind: "graph", value: body } }),
  ];
}

/**
 * Gives each ZipMap output as its probabilities [samples, classes], and each sequence of numbers as one list. `names`
 * maps the new outputs to those that they stand for.
 */
export function withTensorOutputs(model: Model): { model: Model; names: Map<string, string> } {
  const names = new Map<string, string>();
  if (!model.graph.outputs.some(({ opaqueType }) => opaqueType)) return { model, names };
  const [graphIndex, unique] = [new GraphIndex(model.graph), tensorNamer(model.graph)];
  const nodes = [...model.graph.nodes];
  const outputs = model.graph.outputs.map((output): ValueInfo => {
    if (!output.opaqueType) return output;
    let producer = graphIndex.producer(output.name);
    while (producer && isOp(producer, "Identity")) producer = graphIndex.producer(producer.inputs[0]);
    const name = unique(output.name);
    if (producer?.op === "ZipMap") nodes.push(createNode("Identity", [producer.inputs[0]], [name]));
    else if (isSequenceOfNumbers(output.opaqueType)) nodes.push(...flattenSequence(output.name, name, unique));
    else return output;
    names.set(name, output.name);
    return { name, type: "float32" };
  });
  return { model: names.size > 0 ? { ...model, graph: { ...model.graph, nodes, outputs } } : model, names };
}
