// Spells out the operators that an older opset lacks, in just the patterns that ONNX Runtime fuses again as it loads a
// model, so that they run as fast.

import { float, ints, isOp, numberAttribute, textAttribute } from "../graph.js";
import type { NodeRewriter } from "./node-rewriter.js";

/**
 * The runtime gives each reader of a DequantizeLinear its own copy, and then no longer sees that a pattern reads one
 * tensor twice. A Sum of one term is a single reader.
 */
function sharedInput(downgrade: NodeRewriter): string {
  const [input] = downgrade.node.inputs;
  return isOp(downgrade.scope.producerOf(input), "DequantizeLinear") ? downgrade.compute("Sum", [input]) : input;
}

export function unfuseGelu(downgrade: NodeRewriter): boolean {
  const x = sharedInput(downgrade);
  const apply = (op: string, tensor: string, value: number): string =>
    downgrade.compute(op, [tensor, downgrade.like(value)]);
  let curve: string;
  if (textAttribute(downgrade.node, "approximate", "none") === "tanh") {
    const cubic = downgrade.compute("Add", [x, apply("Mul", apply("Pow", x, 3), 0.044715)]);
    curve = downgrade.compute("Tanh", [apply("Mul", cubic, Math.sqrt(2 / Math.PI))]);
  } else curve = downgrade.compute("Erf", [apply("Div", x, Math.SQRT2)]);
  downgrade.become("Mul", [apply("Mul", x, 0.5), apply("Add", curve, 1)]);
  return true;
}

/** The runtime has no kernel for HardSwish, and runs it as these two nodes in any opset. */
export function unfuseHardSwish(downgrade: NodeRewriter): boolean {
  const [x] = downgrade.node.inputs;
  downgrade.become("Mul", [x, downgrade.compute("HardSigmoid", [x], { alpha: float(1 / 6) })]);
  return true;
}

export function unfuseLayerNorm(downgrade: NodeRewriter): boolean {
  const { node, scope } = downgrade;
  const [input, scale, bias] = node.inputs;
  const axis = numberAttribute(node, "axis", -1);
  const count = axis < 0 ? -axis : (scope.rankOf(input) ?? 0) - axis;
  if (count <= 0 || node.outputs.slice(1).some(Boolean)) return false;
  const axes = ints(Array.from({ length: count }, (_, at) => at - count));
  const meanOf = (tensor: string): string => downgrade.compute("ReduceMean", [tensor], { axes });
  const x = sharedInput(downgrade);
  const centred = downgrade.compute("Sub", [x, meanOf(x)]);
  const variance = meanOf(downgrade.compute("Pow", [centred, downgrade.like(2)]));
  const padded = downgrade.compute("Add", [variance, downgrade.like(numberAttribute(node, "epsilon", 1e-5))]);
  const operands = [downgrade.compute("Div", [centred, downgrade.compute("Sqrt", [padded])]), scale];
  node.outputs.length = 1;
  if (bias) downgrade.become("Add", [downgrade.compute("Mul", operands), bias]);
  else downgrade.become("Mul", operands);
  return true;
}
