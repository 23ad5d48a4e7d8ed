import { isOp, type Node, readsOf } from "../../onnx/graph.js";
import { isFloat } from "../../onnx/tensor.js";
import type { Network } from "../ops/network.js";
import { dataInputsOf, operatorSpecOf } from "../ops/operators.js";
import { magnitude, type Range } from "../statistics/distribution.js";
import { extremesOf } from "../statistics/histogram.js";

/*
 * Places where one tensor mixes values of very different sizes, so that any single scale would erase the small ones.
 */

const MASKING = ["Add", "Sub", "Where", "Min", "Max"];
const ON_THE_WAY = [...MASKING, "Mul", "Div", "Neg", "Cast", "Expand", "Concat", "Tile", "Trilu", "Clip"];

const carries = (node: Node): boolean => isOp(node, ...ON_THE_WAY) || operatorSpecOf(node)?.kind === "move";

const producersOf = ({ graphIndex }: Network, nodes: readonly Node[]): Node[] =>
  nodes.flatMap(({ inputs }) => inputs.flatMap((tensor) => graphIndex.producer(tensor) ?? []));

/** These nodes, and the arithmetic and reshaping that leads to them. */
function coneOf(network: Network, ends: readonly Node[]): Node[] {
  const cone = new Set(ends);
  for (const node of cone) {
    for (const producer of producersOf(network, [node])) {
      if (carries(producer) && !network.biasNodes.has(producer)) cone.add(producer);
    }
  }
  return [...cone];
}

/** The nodes from an attention mask up to its Softmax. Found by structure, as calibration data may mask nothing. */
function softmaxMasks(network: Network): Node[] {
  return network.graph.nodes
    .filter((node) => isOp(node, "Softmax", "LogSoftmax"))
    .map((softmax) => coneOf(network, [softmax]))
    .flatMap((cone) => (cone.some((node) => isOp(node, ...MASKING)) ? cone : []));
}

/** What a Log reads: probabilities, or a spectrum and its filter bank. There, the smallest values count the most. */
function logarithms(network: Network): Node[] {
  const logs = network.graph.nodes.filter((node) => isOp(node, "Log"));
  const cone = coneOf(network, logs);
  const sources = producersOf(network, cone);
  const filters = sources.filter((node) => operatorSpecOf(node)?.kind === "linear");
  return [...cone, ...sources, ...coneOf(network, filters)];
}

/** The mildest value in use for "minus infinity". */
const MASK_VALUE = 1e4;

/** The nodes that carry a mask on to something other than a Softmax, as in a masked max-pool. Found by its value. */
function otherMasks(network: Network): Node[] {
  const { graph, graphIndex } = network;
  const isHuge = (name: string): boolean => {
    const tensor = graph.initializers.get(name);
    return isFloat(tensor) && magnitude(extremesOf(tensor.data)) >= MASK_VALUE;
  };
  const nodes = new Set(
    graph.nodes.filter(
      (node) =>
        isOp(node, "Add", "Sub", "Mul", "Where", "Pad") && !network.biasNodes.has(node) && node.inputs.some(isHuge),
    ),
  );
  for (const node of nodes) {
    for (const reader of node.outputs.flatMap((tensor) => graphIndex.consumers(tensor))) {
      if (carries(reader)) nodes.add(reader);
    }
  }
  return [...nodes];
}

/** Inputs of a Concat this far apart in size would leave the smaller one with under five of eight bits. */
const MIXED_RATIO = 8;

/** Everything after the last layers, if it joins unlike outputs, as a detector does with boxes and scores. */
function mixedTail(network: Network, rangeOf: (tensor: string) => Range | undefined): Node[] {
  const beforeLayer = new Set<string>();
  const tail: Node[] = [];
  for (const node of network.graph.nodes.toReversed()) {
    const linear = operatorSpecOf(node)?.kind === "linear";
    if (!linear && !node.outputs.some((tensor) => beforeLayer.has(tensor))) tail.push(node);
    else for (const tensor of readsOf(node)) beforeLayer.add(tensor);
  }
  const mixes = (node: Node): boolean => {
    const sizes = node.inputs
      .map((tensor) => rangeOf(network.observedAs(tensor)))
      .flatMap((range) => (range ? [magnitude(range)] : []));
    return Math.max(...sizes) > MIXED_RATIO * Math.min(...sizes);
  };
  return tail.some((node) => isOp(node, "Concat") && mixes(node)) ? tail : [];
}

/** The nodes that stay float whatever the placement, each with the reason. */
export function protectedNodes(network: Network, rangeOf: (tensor: string) => Range | undefined): Map<Node, string> {
  const rescalers = network.graph.nodes.filter((node) => network.rescalers.has(node.name));
  const groups: [Iterable<Node>, string][] = [
    [rescalers, "it evens out channels before they are rounded"],
    [phaseNodes(network), "it computes an angle, of which only the fraction of a turn counts"],
    [settingNodes(network), "it computes a size, an index or another setting"],
    [mixedTail(network, rangeOf), "it joins outputs of very different sizes"],
    [logarithms(network), "it feeds a logarithm, which needs its smallest values"],
    [
      [...softmaxMasks(network), ...otherMasks(network)],
      "it carries an attention mask, whose huge values would erase the rest",
    ],
  ];
  return new Map(groups.flatMap(([nodes, reason]) => [...nodes].map((node) => [node, reason] as const)));
}

const BOUNDED = ["Tanh", "Sigmoid", "Softmax"];

/** What an angle is computed from, or nothing if that takes a convolution, two products or a bounded function. */
function shallowSourcesOf({ graphIndex }: Network, end: Node): Node[] {
  const sources = new Set([end]);
  let products = 0;
  for (const node of sources) {
    if (isOp(node, ...BOUNDED)) return [];
    if (operatorSpecOf(node)?.kind === "linear" && (++products > 1 || !isOp(node, "MatMul", "Gemm"))) return [];
    for (const producer of node.inputs.flatMap((tensor) => graphIndex.producer(tensor) ?? [])) {
      if (!isOp(producer, "Shape", "Size")) sources.add(producer);
    }
  }
  return [...sources].slice(1);
}

/**
 * The nodes that turn positions, times or coordinates into the angles for a Sin or Cos, as in rotary and Fourier
 * embeddings. An angle runs to hundreds of turns, and all that counts is its fraction of one.
 */
export function phaseNodes(network: Network): Node[] {
  return network.graph.nodes.flatMap((node) => (isOp(node, "Sin", "Cos") ? shallowSourcesOf(network, node) : []));
}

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
  return graph.nodes.filter((node) => operatorSpecOf(node)?.kind !== "linear" && readsSize(node));
}

/** The nodes that compute another operator's parameters, or whole numbers, from something that no layer has touched. */
function makersOfParameters(network: Network): Node[] {
  const { graph, graphIndex } = network;
  const afterLayer = new Set<Node | undefined>();
  for (const node of graph.nodes) {
    const follows =
      !isOp(node, "Shape", "Size") && node.inputs.some((name) => afterLayer.has(graphIndex.producer(name)));
    if (follows || operatorSpecOf(node)?.kind === "linear") afterLayer.add(node);
  }
  const parametersOf = (node: Node): string[] => {
    if (isOp(node, "Cast")) return network.tensors.get(node.outputs[0])?.type.includes("float") ? [] : node.inputs;
    const data = dataInputsOf(node);
    return operatorSpecOf(node)
      ? node.inputs.filter((name, index) => !data.includes(index) && network.isFloat(name))
      : [];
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
