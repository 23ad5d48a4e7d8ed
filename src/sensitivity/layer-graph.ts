// Graph queries for sensitivity analysis: the layers, the blocks that they form, and where to measure their noise.
import { createNode, isOp, type Model, type Node, readsOf, tensorNamer } from "../onnx/graph.js";
import { isFloat } from "../onnx/tensor.js";
import { downstreamOf, Network } from "../quantization/ops/network.js";
import { operatorSpecOf } from "../quantization/ops/operators.js";
import { isTable } from "../quantization/ops/other-weights.js";

/** The size or order of these operators' outputs depends on values, so two models' results can't be compared. */
const DATA_DEPENDENT_OPS = ["NonMaxSuppression", "NonZero", "Compress", "Unique", "TopK", "Loop"];

/** Returns the convolutions, matrix products and embedding lookups, in graph order. */
export function layersOf(network: Network): Node[] {
  return network.graph.nodes.filter((node) => {
    const table = network.graph.initializers.get(node.inputs[0]);
    return (
      (operatorSpecOf(node)?.kind === "linear" && network.isFloat(node.outputs[0])) ||
      (isFloat(table) && isTable(node, table))
    );
  });
}

/** Returns a layer's output tensor, after its bias and any Relu or Clip that shares its scale. */
export function layerOutputOf(network: Network, layer: Node): string {
  return network.observedAs(network.activationsOutOf(layer)[0]);
}

/** Finds the nodes where noise can change a shape or an order. That includes casts to int64, as of speech durations. */
function dataDependentNodes(network: Network): Node[] {
  const noisy = downstreamOf(network.graph, layersOf(network), ["Shape", "Size"]);
  const castsToInteger = (node: Node): boolean =>
    isOp(node, "Cast") && network.isFloat(node.inputs[0]) && network.tensors.get(node.outputs[0])?.type === "int64";
  return network.graph.nodes.filter(
    (node) =>
      (isOp(node, ...DATA_DEPENDENT_OPS) || castsToInteger(node)) && readsOf(node).some((tensor) => noisy.has(tensor)),
  );
}

interface NoiseTensors {
  tensors: string[];
  /** Whether `tensors` are the model's outputs. If those don't vary smoothly with noise, the last layers are used. */
  outputs: boolean;
}

/** Chooses the tensors at which quantization noise is measured. */
export function noiseTensorsOf(network: Network): NoiseTensors {
  const { nodes, outputs } = network.graph;
  const dataDependent = downstreamOf(network.graph, dataDependentNodes(network));
  const names = outputs.map(({ name }) => name);
  const layers = new Set(layersOf(network).filter((node) => !dataDependent.has(node.outputs[0])));
  const smooth = names.some((name) => network.isFloat(name)) && !names.some((name) => dataDependent.has(name));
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
  return { tensors: last.map((node) => layerOutputOf(network, node)), outputs: false };
}

/**
 * The network with the outputs whose gradient prices its layers. Those that jump with noise, such as a detector's boxes,
 * give way to the last layers. If more layers follow the jump, as a vocoder follows the durations, the outputs count
 * too, with the jump held fixed. All are then scaled to unit length, because their units differ.
 */
export function withSmoothOutputs(network: Network): Network {
  const { tensors: before, outputs: smooth } = noiseTensorsOf(network);
  if (smooth) return network;
  const { graph, model } = network;
  const jumping = downstreamOf(graph, dataDependentNodes(network));
  const later = downstreamOf(
    graph,
    layersOf(network).filter(({ outputs }) => jumping.has(outputs[0])),
  );
  const after = graph.outputs.map(({ name }) => name).filter((name) => later.has(name) && network.isFloat(name));
  const [nodes, types, unique] = [[...graph.nodes], new Map(network.tensors), tensorNamer(graph)];
  const normalized = (tensor: string): string => {
    const [length, unit] = [unique("length"), unique("unit")];
    nodes.push(createNode("ReduceL2", [tensor], [length]), createNode("Div", [tensor, length], [unit]));
    for (const name of [length, unit]) types.set(name, types.get(tensor) ?? { type: "float32" });
    return unit;
  };
  const names = after.length > 0 ? [...new Set([...before, ...after])].map(normalized) : before;
  const outputs = names.map((name) => ({ name, type: "float32" as const }));
  return new Network({ ...model, graph: { ...graph, nodes, outputs } }, types);
}

/** Returns a copy of the model that also outputs these tensors. */
export function withExtraOutputs(model: Model, tensors: readonly string[]): Model {
  const { graph } = model;
  const more = [...new Set(tensors)].filter((tensor) => !graph.outputs.some(({ name }) => name === tensor));
  return { ...model, graph: { ...graph, outputs: [...graph.outputs, ...more.map((name) => ({ name }))] } };
}

/**
 * Groups the layers into blocks, by cutting the graph wherever only one tensor computed by layers is live. A residual
 * or attention block therefore stays whole. Masks and shapes that bypass the layers are ignored.
 */
export function blocksOf(network: Network, layers: readonly Node[]): Node[][] {
  const computed = downstreamOf(network.graph, layers);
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
