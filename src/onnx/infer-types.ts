// Infers the element types of a graph's tensors without a runtime.

import { type Graph, type Node, numberAttribute, subgraphsOf } from "./graph.js";
import { type ElementType, elementTypeOf } from "./tensor.js";

export type ElementTypes = Map<string, ElementType>;

/** An output has a fixed type, or that of the input with this index. */
type Rule = ElementType | number;

const each = (ops: string, ...rules: Rule[]): [string, Rule[]][] => ops.split(" ").map((op) => [op, rules]);

/** The operators whose outputs do not all have the type of the first input. The last rule holds for further outputs. */
const OUTPUT_TYPES = new Map([
  ...each("Equal Greater GreaterOrEqual Less LessOrEqual IsInf IsNaN OptionalHasElement RegexFullMatch", "bool"),
  ...each("ArgMax ArgMin NonMaxSuppression NonZero SequenceLength Shape Size", "int64"),
  ...each("ConvInteger MatMulInteger Multinomial", "int32"),
  ...each("BlackmanWindow HammingWindow HannWindow MelWeightMatrix TfIdfVectorizer", "float32"),
  ...each("ConstantOfShape RandomNormal RandomUniform", "float32"),
  ...each("MaxPool StringSplit TopK Unique", 0, "int64"),
  ...each("CastLike DequantizeLinear Where", 1),
  ...each("OneHot QuantizeLinear", 2),
  ...each("QLinearConv QLinearMatMul", 7),
  ...each("Dropout", 0, "bool"),
  ...each("DynamicQuantizeLinear", "uint8", "float32", "uint8"),
  ...each("ImageDecoder", "uint8"),
]);

const TYPE_ATTRIBUTES = ["to", "dtype", "output_dtype", "output_datatype"];

function outputType(node: Node, index: number, types: ElementTypes): ElementType | undefined {
  if (node.domain !== "" || /^(Sequence(Construct|Empty|Map)|SplitToSequence|Optional)$/.test(node.op))
    return undefined;
  const [body] = subgraphsOf(node);
  // A Loop's body has its condition as a first output.
  if (body) return body.outputs[node.op === "Loop" ? index + 1 : index]?.type;
  const code = TYPE_ATTRIBUTES.map((name) => numberAttribute(node, name, 0)).find(Boolean);
  if (code) return elementTypeOf(code);
  const { value } = node.attributes;
  if (value?.kind === "tensor") return value.value.type;
  if (node.op === "QuantizeLinear" && !node.inputs[2]) return "uint8";
  const rules = OUTPUT_TYPES.get(node.op) ?? [0];
  const rule = rules[Math.min(index, rules.length - 1)];
  return typeof rule === "number" ? types.get(node.inputs[rule]) : rule;
}

/**
 * Returns `known` with the types of the graph's own tensors added. Values that are not tensors are left out, and so is
 * whatever takes its type from an operator of another domain.
 */
export function inferTypes(graph: Graph, known: Iterable<[string, ElementType]> = []): ElementTypes {
  const types = new Map(known);
  for (const { name, type } of graph.inputs) if (type) types.set(name, type);
  for (const [name, { type }] of graph.initializers) types.set(name, type);
  for (const node of graph.nodes) {
    for (const [index, name] of node.outputs.entries()) {
      const type = name && outputType(node, index, types);
      if (type) types.set(name, type);
    }
  }
  return types;
}
