import { isOp, type Node, readsOf } from "../../onnx/graph.js";
import type { Network } from "../network.js";
import { dataInputsOf, ruleOf } from "../operators.js";

/*
 * Some floats are settings rather than signals: a size worked out in floats, Resize's scales, token ids, a temperature.
 * They must be exact, and the calibration data says nothing of the values that they will take.
 */

/** The nodes that read a size or a scalar input, or a short list computed from those alone. */
function readersOfSizes(network: Network): Node[] {
  const { graph, tensors } = network;
  const scalars = graph.inputs.filter(({ shape }) => shape && shape.length <= 1 && (shape[0] ?? 1) === 1);
  const sizes = new Set(scalars.map(({ name }) => name));
  for (const node of graph.nodes) {
    const derived = readsOf(node).every((tensor) => sizes.has(tensor) || network.isConstant(tensor));
    if (!derived && !isOp(node, "Shape", "Size")) continue;
    for (const tensor of node.outputs) if ((tensors.get(tensor)?.rank ?? 0) <= 1) sizes.add(tensor);
  }
  const readsSize = (node: Node): boolean => network.activationsInto(node).some((tensor) => sizes.has(tensor));
  return graph.nodes.filter((node) => ruleOf(node)?.kind !== "linear" && readsSize(node));
}

/** The nodes that compute another operator's parameters, or whole numbers, from something that no layer has touched. */
function makersOfParameters(network: Network): Node[] {
  const { graph, links } = network;
  const afterLayer = new Set<Node | undefined>();
  for (const node of graph.nodes) {
    const follows = !isOp(node, "Shape", "Size") && node.inputs.some((name) => afterLayer.has(links.producer(name)));
    if (follows || ruleOf(node)?.kind === "linear") afterLayer.add(node);
  }
  const parametersOf = (node: Node): string[] => {
    if (isOp(node, "Cast")) return network.tensors.get(node.outputs[0])?.type.includes("float") ? [] : node.inputs;
    const data = dataInputsOf(node);
    return ruleOf(node) ? node.inputs.filter((name, index) => !data.includes(index) && network.isFloat(name)) : [];
  };
  const makers: Node[] = [];
  const exact = new Set(graph.nodes.flatMap(parametersOf));
  for (const node of graph.nodes.toReversed()) {
    if (afterLayer.has(node) || isOp(node, "Shape", "Size") || !node.outputs.some((name) => exact.has(name))) continue;
    makers.push(node);
    for (const tensor of readsOf(node)) exact.add(tensor);
  }
  return makers;
}

export function settingNodes(network: Network): Node[] {
  return [...readersOfSizes(network), ...makersOfParameters(network)];
}
