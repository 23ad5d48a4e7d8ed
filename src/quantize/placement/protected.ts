import { isOp, type Node, readsOf } from "../../onnx/graph.js";
import { isFloat } from "../../onnx/tensor.js";
import type { Network } from "../network.js";
import { ruleOf } from "../operators.js";
import { magnitude, type Range } from "../statistics/distribution.js";
import { extremesOf } from "../statistics/histogram.js";
import { phaseNodes } from "./phases.js";
import { settingNodes } from "./settings.js";

/*
 * Places where one tensor mixes values of very different sizes, so that any single scale would erase the small ones.
 */

const MASKING = ["Add", "Sub", "Where", "Min", "Max"];
const ON_THE_WAY = [...MASKING, "Mul", "Div", "Neg", "Cast", "Expand", "Concat", "Tile", "Trilu", "Clip"];

const carries = (node: Node): boolean => isOp(node, ...ON_THE_WAY) || ruleOf(node)?.kind === "move";

const producersOf = ({ links }: Network, nodes: readonly Node[]): Node[] =>
  nodes.flatMap(({ inputs }) => inputs.flatMap((tensor) => links.producer(tensor) ?? []));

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
  const filters = sources.filter((node) => ruleOf(node)?.kind === "linear");
  return [...cone, ...sources, ...coneOf(network, filters)];
}

/** The mildest value in use for "minus infinity". */
const MASK_VALUE = 1e4;

/** The nodes that carry a mask on to something other than a Softmax, as in a masked max-pool. Found by its value. */
function otherMasks(network: Network): Node[] {
  const { graph, links } = network;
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
    for (const reader of node.outputs.flatMap((tensor) => links.consumers(tensor))) {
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
    const linear = ruleOf(node)?.kind === "linear";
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
