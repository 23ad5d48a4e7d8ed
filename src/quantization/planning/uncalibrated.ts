// The schemes of the nodes whose inputs are never calibrated: those inside an If, Loop or Scan, whose tensors can't be
// observed, and those with other weights, such as an LSTM, which have no static kernel.

import type { Node } from "../../onnx/graph.js";
import { type Assignment, overlay, rulesFor } from "../config/layer-rules.js";
import type { LayerParams, Params } from "../config/params.js";
import { layerScheme } from "../config/scheme.js";
import { isByteInteger } from "../formats/formats.js";
import type { Network } from "../ops/network.js";
import { hasWeights, otherWeightsOf } from "../ops/other-weights.js";

/** Static 8-bit becomes dynamic. Any other static scheme keeps only its weights' format. */
function withoutCalibration(params: LayerParams): Assignment {
  const { kernel, activation, weight } = layerScheme(params);
  const bytes = [activation, weight].every(
    (side) => side && isByteInteger(side.dataType) && side.granularity !== "Group",
  );
  const chosen = kernel !== "qdq" ? kernel : bytes ? "dynamic" : "float";
  return { ...layerScheme({ ...params, kernel: chosen, activation: null }), explicit: false };
}

/** Returns the schemes of the network's nodes that are such, and have weights. */
export function uncalibratedSchemes(network: Network, params: Params): Map<Node, Assignment> {
  const { graph, main, layers } = network;
  const nodes = graph.nodes.filter((node) =>
    network === main ? otherWeightsOf(graph, node).length > 0 : hasWeights(graph, node),
  );
  if (nodes.length === 0) return new Map();
  const rules = rulesFor(main.graph, params);
  const paramsOf = (node: Node): LayerParams =>
    (rules.get(node) ?? []).map((rule) => rule.params).reduce(overlay, params);
  const schemeOf = (node: Node): Assignment => {
    const weight = layers.get(node)?.weight;
    const sharer = [...main.layers.values()].find((layer) => layer.weight === weight);
    if (!sharer || rules.has(node)) return withoutCalibration(paramsOf(node));
    // The layer reads the codes that are stored for the main graph.
    const theirs = paramsOf(sharer.node);
    return { ...withoutCalibration(theirs), weight: layerScheme(theirs).weight };
  };
  return new Map(nodes.map((node) => [node, schemeOf(node)]));
}
