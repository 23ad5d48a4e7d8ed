// Finds the nodes that must stay float. Most handle a tensor that mixes values of very different sizes, where any
// single scale would erase the small ones. The rest compute values that must be exact.
import { type Graph, isOp, type Node, readsOf, subgraphsOf } from "../../onnx/graph.js";
import { isFloat } from "../../onnx/tensor.js";
import { downstreamOf, type Network } from "../ops/network.js";
import { dataInputsOf, operatorSpecOf } from "../ops/operators.js";
import { magnitude, type Range } from "../statistics/distribution.js";
import { extremesOf } from "../statistics/histogram.js";

/** The nodes that stay float whatever the placement, each with the reason. */
export function protectedNodes(network: Network, rangeOf: (tensor: string) => Range | undefined): Map<Node, string> {
  const rescalers = network.graph.nodes.filter((node) => network.rescalers.has(node.name));
  const groups: [Iterable<Node>, string][] = [
    [rescalers, "it evens out channels before they are rounded"],
    [phaseNodes(network), "it computes an angle, of which only the fraction of a turn counts"],
    [[...sizeReaders(network), ...parameterProducers(network)], "it computes a size, an index or another setting"],
    [mixedTail(network, rangeOf), "it joins outputs of very different sizes"],
    [logarithms(network), "it feeds a logarithm, which needs its smallest values"],
    [
      [...softmaxMasks(network), ...otherMasks(network)],
      "it propagates an attention mask, whose huge values would erase the rest",
    ],
  ];
  return new Map(groups.flatMap(([nodes, reason]) => [...nodes].map((node) => [node, reason] as const)));
}

const MASKING = ["Add", "Sub", "Where", "Min", "Max"];
const PROPAGATING = [...MASKING, "Mul", "Div", "Neg", "Cast", "Expand", "Concat", "Tile", "Trilu", "Clip"];

const propagates = (node: Node): boolean => isOp(node, ...PROPAGATING) || operatorSpecOf(node)?.kind === "move";

const producersOf = ({ graphIndex }: Network, nodes: readonly Node[]): Node[] =>
  nodes.flatMap(({ inputs }) => inputs.flatMap((tensor) => graphIndex.producer(tensor) ?? []));

/** These nodes, and the arithmetic and reshaping that leads to them. */
function withUpstreamArithmetic(network: Network, ends: readonly Node[]): Node[] {
  const upstream = new Set(ends);
  for (const node of upstream) {
    for (const producer of producersOf(network, [node])) {
      if (propagates(producer) && !network.biasNodes.has(producer)) upstream.add(producer);
    }
  }
  return [...upstream];
}

/**
 * The nodes from an attention mask to its Softmax. They are found by structure, as calibration data may mask nothing.
 */
function softmaxMasks(network: Network): Node[] {
  return network.graph.nodes
    .filter((node) => isOp(node, "Softmax", "LogSoftmax"))
    .map((softmax) => withUpstreamArithmetic(network, [softmax]))
    .flatMap((upstream) => (upstream.some((node) => isOp(node, ...MASKING)) ? upstream : []));
}

/** The nodes that feed a Log, such as probabilities or a spectrum's filter bank. Their smallest values matter most. */
function logarithms(network: Network): Node[] {
  const logs = network.graph.nodes.filter((node) => isOp(node, "Log"));
  const upstream = withUpstreamArithmetic(network, logs);
  const sources = producersOf(network, upstream);
  const filters = sources.filter((node) => operatorSpecOf(node)?.kind === "linear");
  return [...upstream, ...sources, ...withUpstreamArithmetic(network, filters)];
}

/** The smallest magnitude that models use as a mask's "minus infinity". */
const MASK_VALUE = 1e4;

/**
 * The nodes that carry a mask elsewhere than to a Softmax, as in a masked max-pool. Its huge constant identifies it.
 */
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
      if (propagates(reader)) nodes.add(reader);
    }
  }
  return [...nodes];
}

/** Inputs of a Concat this far apart in size would leave the smaller one with under five of eight bits. */
const MIXED_RATIO = 8;

/**
 * All nodes after the last layers, if they concatenate very different ranges, such as a detector's boxes and scores.
 */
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

const BOUNDED = ["Tanh", "Sigmoid", "Softmax"];

/** The nodes that compute `end`'s input, or none if they include a convolution, two products or a bounded function. */
function angleSourcesOf({ graphIndex }: Network, end: Node): Node[] {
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
 * The nodes that turn positions, times or coordinates into angles for a Sin or Cos, as in rotary and Fourier
 * embeddings. An angle can be hundreds of turns, but only its fractional turn matters, and rounding would erase that.
 */
export function phaseNodes(network: Network): Node[] {
  return network.graph.nodes.flatMap((node) => (isOp(node, "Sin", "Cos") ? angleSourcesOf(network, node) : []));
}

// Some floats are settings rather than signals: a size worked out in floats, Resize's scales, token ids, a temperature.
// They must be exact, and the calibration data says nothing of the values that they will take.

/** The nodes that read a size, a scalar or optional input, or a short list computed from those alone. */
function sizeReaders(network: Network): Node[] {
  const { graph, tensors } = network;
  const scalars = graph.inputs.filter(({ shape }) => shape && shape.length <= 1 && (shape[0] ?? 1) === 1);
  const sizes = new Set(scalars.map(({ name }) => name));
  // Calibration sees only the default of an optional input, whatever its shape.
  const optional = new Set(graph.optionalInputs?.map(({ name }) => name));
  for (const node of graph.nodes) {
    const reads = readsOf(node);
    const derived = reads.every((tensor) => optional.has(tensor) || network.isConstant(tensor));
    if (derived && reads.some((tensor) => optional.has(tensor)))
      for (const tensor of node.outputs) optional.add(tensor);
  }
  for (const node of graph.nodes) {
    const derived = readsOf(node).every((tensor) => sizes.has(tensor) || network.isConstant(tensor));
    if (!derived && !isOp(node, "Shape", "Size")) continue;
    for (const tensor of node.outputs) if ((tensors.get(tensor)?.rank ?? 0) <= 1) sizes.add(tensor);
  }
  const readsSize = (node: Node): boolean => network.activationsInto(node).some((tensor) => sizes.has(tensor));
  const readsOptional = (node: Node): boolean => node.inputs.some((tensor) => optional.has(tensor));
  return graph.nodes.filter(
    (node) => readsOptional(node) || (operatorSpecOf(node)?.kind !== "linear" && readsSize(node)),
  );
}

/** The nodes that compute integers or another operator's parameters from tensors that depend on no layer. */
function parameterProducers(network: Network): Node[] {
  const { graph } = network;
  const layers = graph.nodes.filter((node) => operatorSpecOf(node)?.kind === "linear");
  const afterLayers = downstreamOf(withoutSubgraphs(graph), layers, ["Shape", "Size"]);
  const parametersOf = (node: Node): string[] => {
    if (isOp(node, "Cast")) return network.tensors.get(node.outputs[0])?.type.includes("float") ? [] : node.inputs;
    const data = dataInputsOf(node);
    return operatorSpecOf(node)
      ? node.inputs.filter((name, index) => !data.includes(index) && network.isFloat(name))
      : [];
  };
  const producers: Node[] = [];
  const exact = new Set(graph.nodes.flatMap(parametersOf));
  for (const node of graph.nodes.toReversed()) {
    if (isOp(node, "Shape", "Size") || node.outputs.some((name) => afterLayers.has(name))) continue;
    if (!node.outputs.some((name) => exact.has(name))) continue;
    producers.push(node);
    for (const tensor of readsOf(node)) exact.add(tensor);
  }
  return producers;
}

/** A view of the graph for `downstreamOf`, in which an If, Loop or Scan depends only on its explicit inputs. */
export function withoutSubgraphs(graph: Graph): Graph {
  const nodes = graph.nodes.map((node) => (subgraphsOf(node).length > 0 ? { ...node, attributes: {} } : node));
  return { ...graph, nodes };
}
