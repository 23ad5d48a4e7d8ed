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
import { clampOf } from "../ops/operators.js";

/*
 * Cross-layer equalization: Nagel et al., "Data-Free Quantization Through Weight Equalization and Bias Correction"
 * (2019). Where f(s·x) = s·f(x) between two layers, a channel can be scaled up in one and down in the other.
 */

const MOST_STEPS = 50;
/** Sweeps end when no factor is further than this from 1. */
const SETTLED = 0.005;
/** A channel this far below its layer's largest weight is dead. Scaling it up would only blow up its bias. */
const DEAD = 1e-6;

/** A layer, and all the layers that read its channels. */
interface Junction {
  producer: LinearLayer;
  readers: LinearLayer[];
}

/** `steps` sweeps over the pairs of layers; -1 sweeps until nothing changes, which evens out depthwise triples too. */
export function equalize(original: Model, steps: number): { model: Model; pairs: number } {
  const model = cloneModel(original);
  const junctions = findJunctions(model.graph);
  // Only the neighbours of a junction that moved need another look.
  const unsettled = new Set(junctions.map(({ producer }) => producer));
  for (let step = 0; step < (steps < 0 ? MOST_STEPS : steps) && unsettled.size > 0; step++) {
    const due = new Set(unsettled);
    unsettled.clear();
    for (const junction of junctions) {
      const layers = [junction.producer, ...junction.readers];
      if (!layers.some((layer) => due.has(layer) || unsettled.has(layer))) continue;
      if (balance(model.graph, junction)) for (const layer of layers) unsettled.add(layer);
    }
  }
  return { model, pairs: junctions.reduce((sum, { readers }) => sum + readers.length, 0) };
}

/** Returns whether anything had to change. */
function balance(graph: Graph, { producer, readers }: Junction): boolean {
  const current = (layer: LinearLayer): LinearLayer => ({
    ...layer,
    weight: graph.initializers.get(layer.node.inputs[1]) as FloatTensor,
  });
  const written = outputChannelMaxima(current(producer));
  const read = readers
    .map((reader) => inputChannelMaxima(current(reader)))
    .reduce((a, b) => a.map((value, channel) => Math.max(value, b[channel])));
  const [writtenFloor, readFloor] = [written, read].map((ranges) => DEAD * ranges.reduce((a, b) => Math.max(a, b), 0));
  const factors = Float64Array.from(written, (range, channel) =>
    range > writtenFloor && read[channel] > readFloor ? Math.sqrt(read[channel] / range) : 1,
  );
  if (factors.every((factor) => Math.abs(factor - 1) < SETTLED)) return false;
  scaleOutputChannels(graph, producer, factors);
  const inverses = factors.map((factor) => 1 / factor);
  for (const reader of readers) scaleInputChannels(graph, reader, inverses);
  return true;
}

/** How a tensor holds its channels: on axis 1 of an image, of a 1×1 image or of a matrix, or on its last axis. */
type Layout = "image" | "pixel" | "matrix" | "last";

const layoutOf = ({ node }: LinearLayer): Layout =>
  node.op === "Gemm" ? "matrix" : node.op === "MatMul" ? "last" : "image";

function findJunctions(graph: Graph): Junction[] {
  const graphIndex = new GraphIndex(graph);
  const layers = new Map(graph.nodes.map((node) => [node, linearLayer(graph, graphIndex, node)]));

  /** Undefined when anything but a layer would see that the tensor's channels were scaled. */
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
    if (!producer || !(acceptsBias(producer) || producer.node.op === "MatMul")) return [];
    const readers = readersOf(producer.output, layoutOf(producer), producer.outputChannels);
    return readers?.length ? [{ producer, readers }] : [];
  });
}

/** Undefined unless the node keeps channels apart and commutes with scaling each by a positive number. */
function layoutAfter(graph: Graph, node: Node, layout: Layout, channels: number): Layout | undefined {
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
