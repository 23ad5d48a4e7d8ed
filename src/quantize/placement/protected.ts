import { isOp, type Node, readsOf } from "../../onnx/graph.js";
import type { Network } from "../network.js";
import { ruleOf } from "../operators.js";
import { magnitude, type Range } from "../statistics/distribution.js";

/*
 * Places where one tensor mixes values of very different sizes, so that any single scale would erase the small ones.
 */

const MASKING = ["Add", "Sub", "Where", "Min", "Max"];
const ON_THE_WAY = [...MASKING, "Mul", "Div", "Neg", "Cast", "Expand", "Concat", "Tile", "Trilu", "Clip"];

/** The nodes from an attention mask up to its Softmax. Found by structure, as calibration data may mask nothing. */
function maskNodes({ graph, links, biasNodes }: Network): Node[] {
  return graph.nodes
    .filter((node) => isOp(node, "Softmax", "LogSoftmax"))
    .flatMap((softmax) => {
      const cone = new Set([softmax]);
      for (const node of cone) {
        for (const producer of node.inputs.map((tensor) => links.producer(tensor))) {
          if (!producer || biasNodes.has(producer)) continue;
          if (isOp(producer, ...ON_THE_WAY) || ruleOf(producer)?.kind === "move") cone.add(producer);
        }
      }
      return [...cone].some((node) => isOp(node, ...MASKING)) ? [...cone] : [];
    });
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
    const sizes = node.inputs.map((tensor) => rangeOf(network.observedAs(tensor))).flatMap((range) => (range ? [magnitude(range)] : []));
    return Math.max(...sizes) > MIXED_RATIO * Math.min(...sizes);
  };
  return tail.some((node) => isOp(node, "Concat") && mixes(node)) ? tail : [];
}

/** The nodes that stay float whatever the placement. */
export function protectedNodes(network: Network, rangeOf: (tensor: string) => Range | undefined): Set<Node> {
  const rescalers = network.graph.nodes.filter((node) => network.rescalers.has(node.name));
  return new Set([...maskNodes(network), ...mixedTail(network, rangeOf), ...rescalers]);
}
