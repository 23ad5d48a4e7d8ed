// As it loads a model, ONNX Runtime turns whatever follows a DequantizeLinear into an integer kernel. It quantizes float
// weights and biases to do so, and does not check that the kernel can do the job. A fusion barrier, which is a Sum of
// one term, keeps a node as it was planned.

import { createNode, isOp, type Model, type Node, tensorNamer } from "../../onnx/graph.js";
import { GraphIndex } from "../../onnx/graph-index.js";
import { FORMATS } from "../formats/formats.js";
import { operatorSpecOf } from "../ops/operators.js";
import type { Plan } from "../planning/plan.js";
import { hasFaultyKernel } from "../targets/onnxruntime.js";

/** Whether the runtime will see a DequantizeLinear on the node's first input. The runtime propagates one past any reshaping. */
export function readsCodes({ network, placement, activations }: Plan, node: Node): boolean {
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

/** Whether the runtime would fuse the node into an integer kernel that does not compute what the plan says. */
export function needsFusionBarrier(plan: Plan, node: Node): boolean {
  const { network, placement, constants } = plan;
  if (hasFaultyKernel(node)) return readsCodes(plan, node);
  const [first] = constants.get(node) ?? [];
  // In this product the weights are the first input, so the barrier goes on them.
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

/** ONNX Runtime propagates a Q/DQ pair past these operators, where the model has none after them. */
const PROPAGATING_OPS = ["MaxPool", "Reshape", "Transpose", "Squeeze", "Unsqueeze", "Slice"];

/**
 * On x86 the runtime turns int8 pairs into uint8 ones, but leaves those that it added itself half converted, and then
 * refuses the model. A barrier before each such operator keeps it from adding any.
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
    if (!isOp(node, ...PROPAGATING_OPS) || !isSigned(node.inputs[0])) return [node];
    if (isOp(graphIndex.soleConsumer(node.outputs[0]), "QuantizeLinear")) return [node];
    const barrier = unique("fenced");
    return [createNode("Sum", [node.inputs[0]], [barrier]), { ...node, inputs: node.inputs.with(0, barrier) }];
  });
  return { ...model, graph: { ...graph, nodes } };
}
