import { createNode, isOp, type Model, type Node, tensorNamer } from "../../onnx/graph.js";
import { GraphIndex } from "../../onnx/graph-index.js";
import { FORMATS } from "../formats/formats.js";
import { hasFaultyKernel, operatorSpecOf } from "../ops/operators.js";
import type { Plan } from "../planning/plan.js";

/** Whether the runtime will see a DequantizeLinear on the node's first input. It carries one past any reshaping. */
function readsCodes({ network, placement, activations }: Plan, node: Node): boolean {
  let tensor = node.inputs[0];
  let rounded = placement.readers.has(node) || placement.roundedAtSource.has(tensor);
  while (!rounded) {
    const producer = network.graphIndex.producer(tensor);
    if (!producer || operatorSpecOf(producer)?.kind !== "move") return false;
    tensor = producer.inputs[0];
    rounded = placement.readers.has(producer) || placement.roundedAtSource.has(tensor);
  }
  const plan = activations.get(tensor);
  return plan !== undefined && /^U?Int(8|16)$/.test(plan.dataType);
}

/**
 * As it loads a model, ONNX Runtime makes an integer kernel of what follows a DequantizeLinear. It quantizes float
 * weights and biases to do so, and does not check that the kernel can do the job. A fence keeps the node as planned.
 */
export function needsFusionBarrier(plan: Plan, node: Node): boolean {
  const { network, placement, constants } = plan;
  if (hasFaultyKernel(node)) return readsCodes(plan, node);
  const [first] = constants.get(node) ?? [];
  // Here the weights come first, so it is they that are fenced off.
  if (first?.input === 0 && operatorSpecOf(node)?.kind === "linear") return first.weight.dataType === "Float8";
  if (operatorSpecOf(node)?.kind !== "linear" || !network.isConstant(node.inputs[1]) || !readsCodes(plan, node))
    return false;
  const constant = constants.get(node)?.find(({ input }) => input === 1);
  if (!constant || !placement.readers.has(node)) return true;
  const { integer, simulated, bits } = FORMATS[constant.weight.dataType];
  const groupedBytes = bits === 8 && constant.weight.quantParams.groupSize !== undefined;
  const hasBias = node.op !== "MatMul" && (constant.bias !== undefined || network.isConstant(node.inputs[2]));
  const floatBias = hasBias && (constant.bias === undefined || constant.inputScale === undefined);
  return !integer || simulated || groupedBytes || floatBias;
}

/** The operators that ONNX Runtime repeats a Q/DQ pair after, where a model has none. */
const CARRIERS = ["MaxPool", "Reshape", "Transpose", "Squeeze", "Unsqueeze", "Slice"];

/**
 * On x86 the runtime turns int8 pairs into uint8 ones, but leaves those that it added itself half converted, and then
 * refuses the model. A fence before each such operator keeps it from adding any.
 */
export function guardSignedPairs(model: Model): Model {
  const { graph } = model;
  const [graphIndex, unique] = [new GraphIndex(graph), tensorNamer(graph)];
  const isSigned = (tensor: string): boolean => {
    const source = graphIndex.producer(tensor);
    if (source?.op === "Identity" || source?.op === "Dropout" || source?.op === "Cast")
      return isSigned(source.inputs[0]);
    if (source?.op !== "DequantizeLinear" || graph.initializers.has(source.inputs[0])) return false;
    return graph.initializers.get(source.inputs[2])?.type === "int8";
  };
  const nodes = graph.nodes.flatMap((node) => {
    if (!isOp(node, ...CARRIERS) || !isSigned(node.inputs[0])) return [node];
    if (isOp(graphIndex.soleConsumer(node.outputs[0]), "QuantizeLinear")) return [node];
    const fenced = unique("fenced");
    return [createNode("Sum", [node.inputs[0]], [fenced]), { ...node, inputs: node.inputs.with(0, fenced) }];
  });
  return { ...model, graph: { ...graph, nodes } };
}

/**
 * Where shapes are fixed, the runtime makes a Gemm of a MatMul of sequences and its bias [N]. That Gemm is a float one,
 * whose weights are dequantized on every run. A bias [1, N] adds the same, and is left alone.
 */
export function needsRowBias({ network: { graph, tensors } }: Plan, node: Node): boolean {
  if (node.op !== "MatMul" || (tensors.get(node.inputs[0])?.rank ?? 0) < 3) return false;
  return graph.inputs.every(({ shape }) => shape?.every((size) => typeof size === "number"));
}
