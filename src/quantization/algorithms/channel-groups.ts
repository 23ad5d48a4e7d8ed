// Finds the tensors whose channels can be rescaled together without changing the float results. A residual Add joins
// its inputs and its output, so one group can span all the blocks of a stage.

import { isOp, type Node, numberAttribute, readsOf, subgraphsOf } from "../../onnx/graph.js";
import { numbersOf } from "../../onnx/tensor.js";
import { acceptsBias, inputChannelCount, type LinearLayer } from "../ops/linear-layer.js";
import type { Network } from "../ops/network.js";
import { type Layout, layoutAfter, layoutOf } from "./cle.js";

export interface ChannelGroup {
  channels: number;
  tensors: string[];
  /** The layers that compute the tensors, and those that read them. */
  producers: LinearLayer[];
  readers: LinearLayer[];
  /** The other nodes that read a tensor, after global pooling. A Mul restores its channels for them at little cost. */
  exits: { tensor: string; node: Node }[];
}

const isSpatial = (layout: Layout): boolean => layout === "image" || layout === "pixel";

/** The layout after a ReduceMean over all the spatial axes, which is how some exporters write global pooling. */
function layoutAfterMean({ graph, tensors }: Network, node: Node, layout: Layout): Layout | undefined {
  const [axes, rank] = [graph.initializers.get(node.inputs[1]), tensors.get(node.inputs[0])?.rank];
  if (!isOp(node, "ReduceMean") || !isSpatial(layout) || !axes || !rank) return undefined;
  const spatial = numbersOf(axes).filter((axis) => (axis + rank) % rank >= 2);
  if (spatial.length !== axes.data.length || spatial.length !== rank - 2) return undefined;
  return numberAttribute(node, "keepdims", 1) ? "pixel" : "matrix";
}

export function findChannelGroups(network: Network): ChannelGroup[] {
  const { graph, layers } = network;
  const members = new Map<string, { group: ChannelGroup; layout: Layout }>();
  /** Tensors that something reads as they are, which rules out their whole group. */
  const fixed = new Set(graph.outputs.map(({ name }) => name));
  const join = (tensor: string, group: ChannelGroup, layout: Layout): void => {
    group.tensors.push(tensor);
    members.set(tensor, { group, layout });
  };

  const followSum = (node: Node): boolean => {
    const terms = node.inputs.flatMap((tensor) => members.get(tensor) ?? []);
    const kinds = terms.map(({ group, layout }, at) =>
      [group.channels, isSpatial(layout), network.tensors.get(node.inputs[at])?.rank].join(),
    );
    if (terms.length < node.inputs.length || new Set(kinds).size > 1) return false;
    const [{ group, layout }] = terms;
    for (const other of new Set(terms.map((term) => term.group))) {
      if (other === group) continue;
      for (const tensor of other.tensors) join(tensor, group, members.get(tensor)?.layout as Layout);
      group.producers.push(...other.producers);
      group.readers.push(...other.readers);
      group.exits.push(...other.exits);
    }
    join(node.outputs[0], group, terms.some((term) => term.layout === "image") ? "image" : layout);
    return true;
  };

  /** Whether the node takes its first input's scales into its weights, or hands them on. */
  const follow = (node: Node, group: ChannelGroup, layout: Layout): boolean => {
    const layer = layers.get(node);
    if (layer) {
      const fits = isSpatial(layout) === isSpatial(layoutOf(layer)) && inputChannelCount(layer) === group.channels;
      if (fits) group.readers.push(layer);
      return fits;
    }
    const next = layoutAfter(graph, node, layout, group.channels) ?? layoutAfterMean(network, node, layout);
    if (next) join(node.outputs[0], group, next);
    return next !== undefined;
  };

  for (const node of graph.nodes) {
    if (isOp(node, "Shape") || (isOp(node, "Add", "Sub", "Sum") && followSum(node))) continue;
    for (const tensor of new Set(readsOf(node))) {
      const member = members.get(tensor);
      if (!member || (node.inputs.lastIndexOf(tensor) === 0 && follow(node, member.group, member.layout))) continue;
      const direct = subgraphsOf(node).length === 0;
      if (member.layout === "pixel" && direct && network.tensors.get(tensor)?.rank)
        member.group.exits.push({ tensor, node });
      else fixed.add(tensor);
    }
    const layer = layers.get(node);
    if (!layer || !(acceptsBias(layer) || node.op === "MatMul")) continue;
    const group = { channels: layer.outputChannels, tensors: [], producers: [layer], readers: [], exits: [] };
    join(layer.output, group, layoutOf(layer));
  }
  const groups = new Set([...members.values()].map(({ group }) => group));
  return [...groups]
    .filter(({ channels, tensors }) => channels > 1 && !tensors.some((tensor) => fixed.has(tensor)))
    .filter(({ producers, readers }) => ![...producers, ...readers].some(({ shared }) => shared));
}
