import { isOp, type Model, type Node, readsOf } from "../onnx/graph.js";
import { isFloat } from "../onnx/tensor.js";
import type { Network } from "../quantization/ops/network.js";
import { operatorSpecOf } from "../quantization/ops/operators.js";
import { isTable } from "../quantization/planning/constants.js";

/** After these, a tensor's size or order depends on values, so two models' results no longer line up. */
const SELECTING = ["NonMaxSuppression", "NonZero", "Compress", "Unique", "TopK", "Loop"];

/** The convolutions, matrix products and embedding tables, in order. */
export function layersOf(network: Network): Node[] {
  return network.graph.nodes.filter((node) => {
    const table = network.graph.initializers.get(node.inputs[0]);
    return (
      (operatorSpecOf(node)?.kind === "linear" && network.isFloat(node.outputs[0])) ||
      (isFloat(table) && isTable(node, table))
    );
  });
}

/** The tensors that depend on any of `sources`, their own outputs included, other than by way of `barriers`. */
export function downstreamOf({ graph }: Network, sources: readonly Node[], barriers: string[] = []): Set<string> {
  const [starts, reached] = [new Set(sources), new Set<string>()];
  for (const node of graph.nodes) {
    if (isOp(node, ...barriers)) continue;
    if (!starts.has(node) && !readsOf(node).some((tensor) => reached.has(tensor))) continue;
    for (const tensor of node.outputs) reached.add(tensor);
  }
  return reached;
}

/** A layer's result, after its bias and any Relu or Clip that shares its scale. */
export function resultOf(network: Network, layer: Node): string {
  return network.observedAs(network.activationsOutOf(layer)[0]);
}

/** A computed float that becomes a whole number, such as a duration in speech, may set a size too. */
function selectingNodes(network: Network): Node[] {
  const noisy = downstreamOf(network, layersOf(network), ["Shape", "Size"]);
  const counts = (node: Node): boolean =>
    isOp(node, "Cast") && network.isFloat(node.inputs[0]) && network.tensors.get(node.outputs[0])?.type === "int64";
  return network.graph.nodes.filter(
    (node) => (isOp(node, ...SELECTING) || counts(node)) && readsOf(node).some((tensor) => noisy.has(tensor)),
  );
}

export interface Watch {
  tensors: string[];
  /** They are the model's outputs. If not, those are no smooth measure of noise, and the last layers stand in. */
  outputs: boolean;
}

/** Where the noise of quantization is measured. */
export function watchOf(network: Network): Watch {
  const { nodes, outputs } = network.graph;
  const selected = downstreamOf(network, selectingNodes(network));
  const names = outputs.map(({ name }) => name);
  const layers = new Set(layersOf(network).filter((node) => !selected.has(node.outputs[0])));
  const smooth = names.some((name) => network.isFloat(name)) && !names.some((name) => selected.has(name));
  if (smooth || layers.size === 0) {
    return { tensors: names.filter((name) => network.isFloat(name)), outputs: smooth };
  }
  const feedsLayer = new Set<string>();
  const last: Node[] = [];
  for (const node of nodes.toReversed()) {
    const inner = node.outputs.some((tensor) => feedsLayer.has(tensor));
    if (layers.has(node) && !inner) last.unshift(node);
    if (layers.has(node) || inner) for (const tensor of readsOf(node)) feedsLayer.add(tensor);
  }
  return { tensors: last.map((node) => resultOf(network, node)), outputs: false };
}

/** The same model, with these tensors as outputs too. */
export function exposing(model: Model, tensors: readonly string[]): Model {
  const { graph } = model;
  const more = [...new Set(tensors)].filter((tensor) => !graph.outputs.some(({ name }) => name === tensor));
  return { ...model, graph: { ...graph, outputs: [...graph.outputs, ...more.map((name) => ({ name }))] } };
}

/**
 * Cuts the graph wherever a single tensor carries all that its layers have computed so far, and returns the layers of
 * each piece. So a residual block or an attention block stays whole. Masks and shapes that bypass the layers don't count.
 */
export function blocksOf(network: Network, layers: readonly Node[]): Node[][] {
  const computed = downstreamOf(network, layers);
  const { nodes } = network.graph;
  const lastRead = new Map(nodes.flatMap((node, at) => readsOf(node).map((tensor) => [tensor, at] as const)));
  const isLayer = new Set(layers);
  const live = new Set<string>();
  const blocks: Node[][] = [[]];
  for (const [at, node] of nodes.entries()) {
    if (isLayer.has(node)) blocks[blocks.length - 1].push(node);
    for (const tensor of node.outputs) if (computed.has(tensor) && network.isFloat(tensor)) live.add(tensor);
    for (const tensor of live) if ((lastRead.get(tensor) ?? 0) <= at) live.delete(tensor);
    if (live.size <= 1) blocks.push([]);
  }
  return blocks.filter((block) => block.length > 0);
}
