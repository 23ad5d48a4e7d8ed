// Cross-layer equalization (Nagel et al. 2019, "Data-Free Quantization Through Weight Equalization and Bias
// Correction"). Where f(s·x) = s·f(x) between two layers, factors s [channels] multiply the first layer's output
// channels and divide the second's input channels. That evens out the weights' ranges and keeps the float results.

import { cloneModel, type Graph, isOp, type Model, type Node, textAttribute } from "../../onnx/graph.js";
import { GraphIndex } from "../../onnx/graph-index.js";
import { type FloatTensor, numbersOf } from "../../onnx/tensor.js";
import {
  acceptsBias,
  inputChannelCount,
  inputChannelMaxima,
  type LinearLayer,
  linearLayer,
  outputChannelMaxima,
  scaleInputChannels,
  scaleOutputChannels,
} from "../ops/linear-layer.js";
import { noteDivisors } from "../ops/network.js";
import { clampOf } from "../ops/operators.js";

const MAX_SWEEPS = 50;
/** Sweeps end when no factor is further than this from 1. */
const TOLERANCE = 0.005;
/** A channel this far below its layer's largest weight is dead. Scaling it up would only blow up its bias. */
const DEAD_CHANNEL = 1e-6;

/** A layer, and all the layers that read its channels. */
interface LayerGroup {
  producer: LinearLayer;
  readers: LinearLayer[];
}

/**
 * Makes `steps` sweeps over the pairs of layers. -1 sweeps until convergence, which equalizes depthwise triples too.
 */
export function equalize(
  original: Model,
  steps: number,
): { model: Model; pairs: number; inputDivisors: Map<string, Float32Array> } {
  const model = cloneModel(original);
  const groups = findLayerGroups(model.graph);
  const inputDivisors = new Map<string, Float32Array>();
  // The active set holds the layers that were just rescaled. Only the groups that contain one need another look.
  const activeSet = new Set(groups.map(({ producer }) => producer));
  for (let step = 0; step < (steps < 0 ? MAX_SWEEPS : steps) && activeSet.size > 0; step++) {
    const previous = new Set(activeSet);
    activeSet.clear();
    for (const group of groups) {
      const layers = [group.producer, ...group.readers];
      if (!layers.some((layer) => previous.has(layer) || activeSet.has(layer))) continue;
      if (equalizeGroup(model.graph, group, inputDivisors)) for (const layer of layers) activeSet.add(layer);
    }
  }
  return { model, pairs: groups.reduce((sum, { readers }) => sum + readers.length, 0), inputDivisors };
}

/** Gives each channel the same range in the producer and in its readers. Returns whether any weights changed. */
function equalizeGroup(
  graph: Graph,
  { producer, readers }: LayerGroup,
  inputDivisors: Map<string, Float32Array>,
): boolean {
  const current = (layer: LinearLayer): LinearLayer => ({
    ...layer,
    weight: graph.initializers.get(layer.node.inputs[1]) as FloatTensor,
  });
  const outputRanges = outputChannelMaxima(current(producer));
  const inputRanges = readers
    .map((reader) => inputChannelMaxima(current(reader)))
    .reduce((a, b) => a.map((value, channel) => Math.max(value, b[channel])));
  const floorOf = (ranges: Float32Array): number => DEAD_CHANNEL * ranges.reduce((a, b) => Math.max(a, b), 0);
  const [outputFloor, inputFloor] = [outputRanges, inputRanges].map(floorOf);
  const factors = Float64Array.from(outputRanges, (range, channel) =>
    range > outputFloor && inputRanges[channel] > inputFloor ? Math.sqrt(inputRanges[channel] / range) : 1,
  );
  if (factors.every((factor) => Math.abs(factor - 1) < TOLERANCE)) return false;
  scaleOutputChannels(graph, producer, factors);
  const inverses = factors.map((factor) => 1 / factor);
  for (const reader of readers) {
    scaleInputChannels(graph, reader, inverses);
    noteDivisors(inputDivisors, reader, inverses);
  }
  return true;
}

/**
 * Where a tensor has its channels: on axis 1 of an image, of a 1×1 image (pixel) or of a matrix, or on its last axis.
 */
export type Layout = "image" | "pixel" | "matrix" | "last";

export const layoutOf = ({ node }: LinearLayer): Layout =>
  node.op === "Gemm" ? "matrix" : node.op === "MatMul" ? "last" : "image";

export function findLayerGroups(graph: Graph): LayerGroup[] {
  const graphIndex = new GraphIndex(graph);
  const layers = new Map(graph.nodes.map((node) => [node, linearLayer(graph, graphIndex, node)]));

  /** The layers that read a tensor's channels, or undefined if scaling the channels would affect anything else. */
  const readersOf = (tensor: string, layout: Layout, channels: number): LinearLayer[] | undefined => {
    if (graphIndex.isOutput(tensor)) return undefined;
    const found: LinearLayer[] = [];
    for (const node of graphIndex.consumers(tensor)) {
      if (isOp(node, "Shape")) continue;
      if (node.inputs.lastIndexOf(tensor) !== 0) return undefined;
      const layer = layers.get(node);
      if (layer) {
        const spatial = layout === "image" || layout === "pixel";
        if (spatial !== (layoutOf(layer) === "image") || inputChannelCount(layer) !== channels) return undefined;
        if (layer.shared) return undefined;
        found.push(layer);
        continue;
      }
      const next = layoutAfter(graph, node, layout, channels);
      const further = next && readersOf(node.outputs[0], next, channels);
      if (!further) return undefined;
      found.push(...further);
    }
    return found;
  };

  return [...layers.values()].flatMap((producer) => {
    if (!producer || producer.shared || !(acceptsBias(producer) || producer.node.op === "MatMul")) return [];
    const readers = readersOf(producer.output, layoutOf(producer), producer.outputChannels);
    return readers?.length ? [{ producer, readers }] : [];
  });
}

/** The node's output layout, or undefined if it mixes channels or does not commute with positive channel scales. */
export function layoutAfter(graph: Graph, node: Node, layout: Layout, channels: number): Layout | undefined {
  const constant = (input: number): number[] | undefined => {
    const tensor = graph.initializers.get(node.inputs[input]);
    return tensor && numbersOf(tensor);
  };
  const clamp = clampOf(graph, node);
  if (clamp) return [clamp.min, clamp.max].every((bound) => bound === 0 || Math.abs(bound) > 3e38) ? layout : undefined;
  if (isOp(node, "LeakyRelu", "Identity", "Dropout", "PRelu")) return layout;
  if (layout === "matrix" || layout === "last") return undefined;
  if (isOp(node, "MaxPool", "AveragePool", "LpPool")) return "image";
  if (isOp(node, "GlobalAveragePool", "GlobalMaxPool")) return "pixel";
  if (isOp(node, "Pad")) {
    const pads = constant(1);
    const zero = textAttribute(node, "mode", "constant") !== "constant" || !node.inputs[2] || constant(2)?.[0] === 0;
    return zero && pads && !node.inputs[3] && pads[1] === 0 && pads[pads.length / 2 + 1] === 0 ? "image" : undefined;
  }
  if (isOp(node, "Resize")) {
    const { axes, extrapolation_value } = node.attributes;
    return constant(2)?.[1] === 1 && !axes && !extrapolation_value?.value ? "image" : undefined;
  }
  if (layout !== "pixel") return undefined;
  if (isOp(node, "Flatten")) return (node.attributes.axis?.value ?? 1) === 1 ? "matrix" : undefined;
  const shape = isOp(node, "Reshape") ? constant(1) : undefined;
  return shape?.length === 2 && (shape[1] === channels || shape[1] === -1) ? "matrix" : undefined;
}
