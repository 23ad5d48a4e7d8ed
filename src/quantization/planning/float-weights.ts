// Accounts for the constants that a plan leaves as float32: how many there are, who reads them, and why.

import { type Node, subgraphsOf } from "../../onnx/graph.js";
import { allFinite, elementCount, type FloatTensor, isFloat } from "../../onnx/tensor.js";
import { operatorSpecOf } from "../ops/operators.js";
import { hasWeights, otherWeightsOf } from "../ops/other-weights.js";
import { allPlans, type Plan } from "./plan.js";
import { phaseNodes } from "./protected-nodes.js";

/** Constants that stay float32 for one reason, in operators of one type. */
export interface FloatWeights {
  op: string;
  /** Their share of all the model's float constants. */
  share: number;
  reason: string;
}

/** The inputs of each node that are stored as codes. */
function roundedInputs({ constants }: Plan): Map<Node, number[]> {
  const rounded = new Map<Node, number[]>();
  const add = (node: Node, input: number): void => void rounded.set(node, [...(rounded.get(node) ?? []), input]);
  for (const [node, plans] of constants) {
    for (const { input, layer, inputScale } of plans) {
      add(node, input);
      if (layer?.bias && inputScale !== undefined) add(layer.bias.node, layer.bias.input);
    }
  }
  return rounded;
}

function reasonFor({ network }: Plan, node: Node, input: number, tensor: FloatTensor): string {
  const { graph } = network;
  const others = otherWeightsOf(graph, node);
  if (others.length > 0 ? others.includes(input) : input < 2 && hasWeights(graph, node)) {
    if (!allFinite(tensor)) return "they hold NaN or infinity";
    if (phaseNodes(network).includes(node)) return "they compute angles, which must be exact";
    return "the scheme or a rule leaves them float";
  }
  if (tensor.dims.filter((size) => size > 1).length < 2 || hasWeights(graph, node))
    return "biases and other small constants are kept exact";
  return operatorSpecOf(node) || subgraphsOf(node).length > 0
    ? "no layer multiplies by them, so they may be masks or positions that must be exact"
    : "the operator has no quantized form";
}

/** A constant counts once, however many nodes share it, and is float while any of them reads it as such. Largest first. */
export function floatWeightsOf(root: Plan): FloatWeights[] {
  const all = new Set<FloatTensor>();
  const kept = new Map<FloatTensor, Omit<FloatWeights, "share">>();
  for (const plan of allPlans(root)) {
    const { nodes, initializers } = plan.network.graph;
    const rounded = roundedInputs(plan);
    for (const node of nodes) {
      for (const [input, name] of node.inputs.entries()) {
        const tensor = initializers.get(name);
        if (!isFloat(tensor)) continue;
        all.add(tensor);
        if (kept.has(tensor) || rounded.get(node)?.includes(input)) continue;
        kept.set(tensor, { op: node.originalOp ?? node.op, reason: reasonFor(plan, node, input, tensor) });
      }
    }
  }
  const total = [...all].reduce((sum, { dims }) => sum + elementCount(dims), 0) || 1;
  const groups = new Map<string, Omit<FloatWeights, "share"> & { count: number }>();
  for (const [{ dims }, { op, reason }] of kept) {
    groups.set(op + reason, { op, reason, count: (groups.get(op + reason)?.count ?? 0) + elementCount(dims) });
  }
  return [...groups.values()]
    .sort((a, b) => b.count - a.count)
    .map(({ op, reason, count }) => ({ op, share: count / total, reason }));
}
