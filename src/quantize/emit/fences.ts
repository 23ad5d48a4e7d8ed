import type { Node } from "../../onnx/graph.js";
import { FORMATS } from "../formats/formats.js";
import { hasFaultyKernel, ruleOf } from "../operators.js";
import type { Plan } from "../plan.js";

/** Whether the runtime will see a DequantizeLinear on the node's first input. It carries one past any reshaping. */
function readsCodes({ network, placement, activations }: Plan, node: Node): boolean {
  let tensor = node.inputs[0];
  let rounded = placement.readers.has(node) || placement.roundedAtSource.has(tensor);
  while (!rounded) {
    const producer = network.links.producer(tensor);
    if (!producer || ruleOf(producer)?.kind !== "move") return false;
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
export function needsFence(plan: Plan, node: Node): boolean {
  const { network, placement, constants } = plan;
  if (hasFaultyKernel(node)) return readsCodes(plan, node);
  const [first] = constants.get(node) ?? [];
  // Here the weights come first, so it is they that are fenced off.
  if (first?.input === 0 && ruleOf(node)?.kind === "linear") return first.weight.dataType === "Float8";
  if (ruleOf(node)?.kind !== "linear" || !network.isConstant(node.inputs[1]) || !readsCodes(plan, node)) return false;
  const constant = constants.get(node)?.find(({ input }) => input === 1);
  if (!constant || !placement.readers.has(node)) return true;
  const { integer, simulated, bits } = FORMATS[constant.weight.dataType];
  const groupedBytes = bits === 8 && constant.weight.grid.groupSize !== undefined;
  const hasBias = node.op !== "MatMul" && (constant.bias !== undefined || network.isConstant(node.inputs[2]));
  const floatBias = hasBias && (constant.bias === undefined || constant.inputScale === undefined);
  return !integer || simulated || groupedBytes || floatBias;
}
