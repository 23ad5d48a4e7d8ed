// The weights that no Conv, Gemm, MatMul or table lookup reads directly: those of recurrent and fused operators, and
// those that are picked or rearranged at run time, as a mixture of experts does. Other large constants, such as masks,
// anchors and rotary tables, are not weights, and must stay exact.

import { CONTRIB_DOMAIN, type Graph, isOp, type Node, numberAttribute, subgraphsOf } from "../../onnx/graph.js";
import { elementCount, type FloatTensor, isFloat } from "../../onnx/tensor.js";
import { operatorSpecOf } from "./operators.js";

/** A smaller table is a list of parameters, such as anchors or offsets, rather than an embedding. */
const SMALLEST_TABLE = 256;
/** Below this size, the nodes that unpack a weight take most of the bytes that its codes save. */
const SMALLEST_WEIGHT = 256;

export function isTable(node: Node, tensor: FloatTensor): boolean {
  const rows = node.op === "Gather" && tensor.dims.length === 2 && numberAttribute(node, "axis", 0) % 2 === 0;
  return rows && elementCount(tensor.dims) >= SMALLEST_TABLE;
}

/** The inputs that take weights, by domain and operator. */
const WEIGHT_INPUTS: Record<string, Record<string, readonly number[] | "all" | undefined> | undefined> = {
  "": { LSTM: [1, 2], GRU: [1, 2], RNN: [1, 2], Einsum: "all", DeformConv: [1] },
  [CONTRIB_DOMAIN]: {
    Attention: [1],
    AttnLSTM: [1, 2, 8, 9, 13],
    ConvTransposeWithDynamicPads: [1],
    DecoderAttention: [2, 3],
    EmbedLayerNormalization: [2, 3, 4],
    FusedConv: [1],
    FusedGemm: [0, 1],
    FusedMatMul: [0, 1],
    FusedMatMulActivation: [0, 1],
    GemmFastGelu: [1],
    LongformerAttention: [1, 4],
    MoE: [2, 4, 6],
    NhwcConv: [1],
    PackedAttention: [1],
    TransposeMatMul: [0, 1],
    WordConvEmbedding: [1, 3],
  },
  "com.microsoft.nchwc": { Conv: [1] },
};

/** These operators only pick or rearrange the values of their first input. */
const MOVING = [
  ...["Gather", "GatherND", "GatherElements", "Slice", "Split", "Expand", "Tile"],
  ...["Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose"],
];

function takesWeights(node: Node, input: number): boolean {
  const inputs = WEIGHT_INPUTS[node.domain]?.[node.op];
  return inputs === "all" || inputs?.includes(input) === true;
}

/** Whether a node hands this input on, with its values unchanged, to an operator that multiplies by it. */
function passesToProduct(graph: Graph, node: Node, input: number): boolean {
  const isMultiplied = (scope: Graph, tensor: string): boolean =>
    scope.nodes.some((reader) => {
      if (subgraphsOf(reader).some((body) => isMultiplied(body, tensor))) return true;
      const at = reader.inputs.indexOf(tensor);
      if (at < 0) return false;
      const multiplies = takesWeights(reader, at) || (operatorSpecOf(reader)?.kind === "linear" && at < 2);
      return multiplies || passesToProduct(scope, reader, at);
    });
  // A Loop or Scan gives its inputs to its body in the same order.
  if (isOp(node, "Loop", "Scan"))
    return subgraphsOf(node).some((body) => input < body.inputs.length && isMultiplied(body, body.inputs[input].name));
  return input === 0 && isOp(node, ...MOVING) && node.outputs.some((tensor) => isMultiplied(graph, tensor));
}

/** The inputs of a node that are such weights. */
export function otherWeightsOf(graph: Graph, node: Node): number[] {
  return [...node.inputs.keys()].filter((input) => {
    const tensor = graph.initializers.get(node.inputs[input]);
    if (!isFloat(tensor) || tensor.dims.length < 2 || elementCount(tensor.dims) < SMALLEST_WEIGHT) return false;
    return takesWeights(node, input) || (!isTable(node, tensor) && passesToProduct(graph, node, input));
  });
}

/** Whether the node is a layer, a table lookup, or has other weights. */
export function hasWeights(graph: Graph, node: Node): boolean {
  const [first, second] = node.inputs.map((name) => graph.initializers.get(name));
  if (operatorSpecOf(node)?.kind === "linear") return isFloat(first) || isFloat(second);
  return (isFloat(first) && isTable(node, first)) || otherWeightsOf(graph, node).length > 0;
}
