// SmoothQuant (Xiao et al. 2023) and channel balancing. An activation has one scale for the whole tensor, so one
// outlier channel costs the others their precision. Both transforms divide the activation by a vector [channels], and
// multiply a neighbouring layer's weights or add a Mul to compensate, so the float results stay the same.

import { cloneModel, createNode, type Node, removeUnused, tensorNamer, uniqueNamer } from "../../onnx/graph.js";
import { floatTensor } from "../../onnx/tensor.js";
import type { Params } from "../config/params.js";
import {
  acceptsBias,
  inputChannelCount,
  inputChannelMaxima,
  isDepthwise,
  type LinearLayer,
  scaleInputChannels,
  scaleOutputChannels,
} from "../ops/linear-layer.js";
import { downstreamOf, Network, noteDivisors } from "../ops/network.js";
import { operatorSpecOf } from "../ops/operators.js";
import type { Uninformative } from "../ops/uninformative.js";
import { withoutSubgraphs } from "../planning/protected-nodes.js";
import type { Range } from "../statistics/distribution.js";
import type { ChannelProbe, ChannelRanges } from "../statistics/observers.js";
import { ONNX_RUNTIME } from "../targets/onnxruntime.js";
import { hasIntegerKernel, writesFloats } from "../targets/target.js";
import { channelAxisOf, channelDims, ScaleFolder } from "./fold-scales.js";

interface Smoothing {
  /** SmoothQuant's migration strength: a layer's input channels are divided by max|x|^α / max|w|^(1−α). */
  alphaOf(layer: LinearLayer): number | undefined;
  /** By layer name, divisors that AWQ has chosen. Layers that are to share one scaled input have the same array. */
  chosen?: ReadonlyMap<string, Float32Array>;
  /**
   * Channels are divided by max|x|^balance wherever per-channel weight scales absorb that without loss: at the input of
   * a depthwise Conv, and at the output of a Conv that feeds float operators.
   */
  balance?: number;
  /** Whether to fold into a LayerNorm that a Reshape follows: see `foldsPastReshapes`. */
  pastReshapes?: boolean;
  /** These tensors are left as they are. */
  uninformative?: Uninformative;
}

export interface SmoothingSite extends ChannelProbe {
  side: "input" | "output";
}

/** No channel is amplified by more than this, because one that is tiny in calibration may be larger on other data. */
const MAX_GAIN = 32;

/** Purely static schemes keep the Mul after a Reshape, so that their recipes go on building the same bytes. */
export function foldsPastReshapes(params: Params): boolean {
  const rules = [params.layer_type_config, params.specific_layer_config].flatMap((config) =>
    Object.values(config ?? {}),
  );
  return [params, ...rules].some(({ kernel = "qdq" }) => kernel !== "qdq");
}

export function readersOf({ graphIndex, layers }: Network, tensor: string): LinearLayer[] {
  return graphIndex.consumers(tensor).flatMap((node) => (node.inputs[0] === tensor ? (layers.get(node) ?? []) : []));
}

function inputSite(network: Network, tensor: string): SmoothingSite[] {
  const readers = readersOf(network, tensor);
  const rank = network.tensors.get(tensor)?.rank;
  if (rank === undefined || network.isConstant(tensor) || inputChannelCount(readers[0]) < 2) return [];
  const axis = channelAxisOf(readers[0], rank);
  return readers.every((layer) => channelAxisOf(layer, rank) === axis) ? [{ tensor, rank, axis, side: "input" }] : [];
}

function outputSite(network: Network, layer: LinearLayer): SmoothingSite[] {
  const { node, output: tensor, outputChannels, weight } = layer;
  const consumers = network.graphIndex.consumers(tensor);
  // A HardSigmoid gate is skipped: its input is tiny, and already clipped to the range that the gate responds to.
  const staysFloat = consumers.every(
    (reader) => !hasIntegerKernel(ONNX_RUNTIME, reader) && reader.op !== "HardSigmoid",
  );
  const wanted = node.op === "Conv" && outputChannels > 1 && consumers.length > 0 && staysFloat;
  const free =
    acceptsBias(layer) && !layer.shared && !network.clampAfter(tensor) && !network.graphIndex.isOutput(tensor);
  return wanted && free ? [{ tensor, rank: weight.dims.length, axis: 1, side: "output" }] : [];
}

/** The tensors whose channels some smoothing could even out. */
export function smoothingSites(network: Network): SmoothingSite[] {
  const layers = [...network.layers.values()];
  const inputs = new Set(layers.map(({ node }) => node.inputs[0]));
  return [
    ...[...inputs].flatMap((tensor) => inputSite(network, tensor)),
    ...layers.flatMap((layer) => outputSite(network, layer)),
  ];
}

/**
 * Divides each size by the largest, with a floor of 1 / MAX_GAIN. A channel that `matters` has no floor: it affects the
 * layer's output about as much as the others, so it is only in smaller units, as a table's columns can be.
 */
function relativeSizes(sizes: Float32Array, matters?: (channel: number) => boolean): Float32Array {
  const largest = sizes.reduce((most, size) => Math.max(most, size), 0);
  return sizes.map((size, channel) =>
    largest > 0 ? Math.max(size / largest, matters?.(channel) ? 0 : 1 / MAX_GAIN) : 1,
  );
}

const reciprocals = (values: Float32Array): Float32Array => values.map((value) => 1 / value);
const magnitudes = ({ min, max }: ChannelRanges): Float32Array => max.map((high, at) => Math.max(high, -min[at]));

interface Strength {
  alpha?: number;
  balance?: number;
  chosen?: Float32Array;
}

/** The divisor of each input channel. `raw` says that the channels are the user's features, each in its own units. */
function inputDivisors(
  ranges: ChannelRanges,
  readers: LinearLayer[],
  { alpha, balance, chosen }: Strength,
  raw: boolean,
): Float32Array | undefined {
  const sizes = magnitudes(ranges);
  if (sizes.length > 0 && sizes.every((size) => size === 0)) return undefined;
  if (balance !== undefined && readers.every(isDepthwise)) return relativeSizes(sizes).map((size) => size ** balance);
  if (alpha === undefined) return chosen;
  const maxima = readers.map(inputChannelMaxima);
  const weightMaxima = sizes.map((_, channel) => Math.max(...maxima.map((each) => each[channel])));
  const effects = relativeSizes(sizes.map((size, channel) => size * weightMaxima[channel]));
  const matters = (channel: number): boolean =>
    raw && effects[channel] > 1 / MAX_GAIN && sizes[channel] * weightMaxima[channel] > 0;
  const [inputs, weights] = [relativeSizes(sizes, matters), relativeSizes(weightMaxima, matters)];
  return inputs.map((size, channel) => size ** alpha / weights[channel] ** (1 - alpha));
}

/**
 * Whether the tensor is float anyway. If not, a Mul would split a run of integer kernels, costing more than it gains.
 */
function isFloatAnyway(network: Network, tensor: string): boolean {
  const producer = network.graphIndex.producer(tensor);
  const spec = producer && operatorSpecOf(producer);
  if (!producer || !spec || writesFloats(ONNX_RUNTIME, producer) || network.biasNodes.has(producer)) return true;
  if (spec.kind === "linear") return false;
  const keepsIntegers = hasIntegerKernel(ONNX_RUNTIME, producer) || producer.op === "Relu" || producer.op === "Clip";
  return !keepsIntegers || network.activationsInto(producer).some((input) => isFloatAnyway(network, input));
}

/** How some layers' input is smoothed. */
export interface InputSmoothing {
  /** [channels] */
  divisors: Float32Array;
  /** Applies the factors to the constants that the input is computed from. Without it, smoothing costs a Mul. */
  fold?: (factors: Float32Array) => void;
}

/** Returns a function that works out a site's smoothing for some of its readers, without changing the network. */
export function inputSmoother(
  network: Network,
  pastReshapes = true,
): (
  site: SmoothingSite,
  ranges: ChannelRanges,
  readers: LinearLayer[],
  strength: Strength,
) => InputSmoothing | undefined {
  const { graph, graphIndex } = network;
  const folder = new ScaleFolder(graph, pastReshapes);
  const afterLayers = downstreamOf(withoutSubgraphs(graph), [...network.layers.keys()]);
  return (site, ranges, readers, strength) => {
    if (readers.some(({ shared }) => shared)) return undefined;
    const divisors = inputDivisors(ranges, readers, strength, !afterLayers.has(site.tensor));
    if (!divisors) return undefined;
    const onlyTheyRead =
      readers.length === graphIndex.consumers(site.tensor).length && !graphIndex.isOutput(site.tensor);
    const fold = onlyTheyRead ? folder.find(site, divisors.length) : undefined;
    return fold || isFloatAnyway(network, site.tensor) ? { divisors, fold } : undefined;
  };
}

type Edit = () => void;

/** Returns a smoothed copy of the network. `ranges` has the extremes of each site's channels. */
export function smooth(
  source: Network,
  sites: readonly SmoothingSite[],
  ranges: readonly ChannelRanges[],
  smoothing: Smoothing,
): Network {
  const rescaler = new Rescaler(source);
  const { network } = rescaler;
  const { graph, graphIndex } = network;
  const smoother = inputSmoother(network, smoothing.pastReshapes === true);

  const smoothInput = (site: SmoothingSite, extremes: ChannelRanges): Edit => {
    const all = readersOf(network, site.tensor);
    const choiceOf = (layer: LinearLayer): number | Float32Array | undefined =>
      smoothing.alphaOf(layer) ?? smoothing.chosen?.get(layer.node.name);
    const groups = [...new Set(all.map(choiceOf))].map((choice) => {
      const readers = all.filter((layer) => choiceOf(layer) === choice);
      const strength = typeof choice === "number" ? { alpha: choice } : { chosen: choice };
      return { readers, ...smoother(site, extremes, readers, { ...strength, balance: smoothing.balance }) };
    });
    return () => {
      for (const { readers, divisors, fold } of groups) {
        if (!divisors) continue;
        for (const layer of readers) {
          scaleInputChannels(graph, layer, divisors);
          noteDivisors(rescaler.inputDivisors, layer, divisors);
        }
        if (fold) fold(reciprocals(divisors));
        else rescaler.before(readers, site, reciprocals(divisors));
      }
    };
  };

  const balanceOutput = (site: SmoothingSite, extremes: ChannelRanges): Edit | undefined => {
    const { balance } = smoothing;
    const layer = network.layers.get(graphIndex.producer(site.tensor) as LinearLayer["node"]) as LinearLayer;
    if (balance === undefined) return undefined;
    const window = network.windowOf(site.tensor) ?? { min: -Infinity, max: Infinity };
    const min = extremes.min.map((value) => Math.max(value, window.min));
    const max = extremes.max.map((value) => Math.min(value, window.max));
    const divisors = relativeSizes(magnitudes({ min, max })).map((size) => size ** balance);
    const widest = (side: "min" | "max", values: Float32Array): number =>
      Number.isFinite(window[side])
        ? values.reduce((most, value, at) => Math[side](most, value / divisors[at]), 0)
        : window[side];
    return () => {
      scaleOutputChannels(graph, layer, reciprocals(divisors));
      rescaler.after(layer, site, divisors, { min: widest("min", min), max: widest("max", max) });
    };
  };

  // All edits are computed on the unchanged graph before any is applied.
  const edits = sites.map((site, index) =>
    smoothing.uninformative?.has(site.tensor)
      ? undefined
      : (site.side === "input" ? smoothInput : balanceOutput)(site, ranges[index]),
  );
  for (const edit of edits) edit?.();
  return rescaler.finish();
}

/** Adds per-channel Muls to a copy of a network. */
class Rescaler {
  /** The copy being edited. Its graph index still describes the source. */
  readonly network: Network;
  readonly inputDivisors: Map<string, Float32Array>;
  private readonly tensors;
  private readonly rescalers;
  private readonly newTensor: (wanted: string) => string;
  private readonly newNode: (wanted: string) => string;

  constructor(source: Network) {
    this.network = new Network(cloneModel(source.model), source.tensors);
    this.tensors = new Map(source.tensors);
    this.inputDivisors = new Map(source.inputDivisors);
    this.rescalers = new Map(source.rescalers);
    this.newTensor = tensorNamer(source.graph);
    this.newNode = uniqueNamer(source.graph.nodes.map(({ name }) => name));
  }

  /** Inserts a Mul on the input of these layers. */
  before(readers: readonly LinearLayer[], site: ChannelProbe, factors: Float32Array): void {
    const { nodes } = this.network.graph;
    const output = this.scaledCopyOf(site);
    nodes.splice(nodes.indexOf(readers[0].node), 0, this.mul(site, site.tensor, output, factors));
    for (const { node } of readers) node.inputs[0] = output;
  }

  /** Inserts a Mul on a layer's output. `window` is the part of the Mul's input range that later nodes respond to. */
  after({ node }: LinearLayer, site: ChannelProbe, factors: Float32Array, window: Range): void {
    const { nodes } = this.network.graph;
    node.outputs[0] = this.scaledCopyOf(site);
    nodes.splice(nodes.indexOf(node) + 1, 0, this.mul(site, node.outputs[0], site.tensor, factors, window));
  }

  finish(): Network {
    removeUnused(this.network.graph);
    return new Network(this.network.model, this.tensors, this.rescalers, this.inputDivisors);
  }

  private scaledCopyOf({ rank }: ChannelProbe): string {
    const name = this.newTensor("even");
    this.tensors.set(name, { type: "float32", rank });
    return name;
  }

  private mul(site: ChannelProbe, input: string, output: string, factors: Float32Array, window?: Range): Node {
    const constant = this.newTensor("factors");
    this.network.graph.initializers.set(constant, floatTensor(factors, channelDims(site, factors.length)));
    const node = createNode("Mul", [input, constant], [output], {}, this.newNode("smooth"));
    this.rescalers.set(node.name, window);
    return node;
  }
}
