import { cloneModel, createNode, type Node, removeUnused, tensorNamer, uniqueNamer } from "../../onnx/graph.js";
import { floatTensor } from "../../onnx/tensor.js";
import {
  acceptsBias,
  inputChannelCount,
  inputChannelMaxima,
  isDepthwise,
  type LinearLayer,
  scaleInputChannels,
  scaleOutputChannels,
} from "../ops/linear-layer.js";
import { Network } from "../ops/network.js";
import { operatorSpecOf } from "../ops/operators.js";
import type { Range } from "../statistics/distribution.js";
import type { ChannelProbe, ChannelRanges } from "../statistics/observers.js";
import { Absorber, channelAxisOf, channelDims } from "./fold-scales.js";

/*
 * Activations take one scale for a whole tensor, so a channel that dwarfs the others costs them their precision.
 * These transforms divide each channel by a number and make up for it in a neighbour. Float results stay the same.
 */

export interface Smoothing {
  /** SmoothQuant (Xiao et al. 2023): a layer's input channels are divided by max|x|^α / max|w|^(1−α). */
  alpha?: number;
  /**
   * Channels are divided by max|x|^balance wherever per-channel weight scales take that up at no loss: on the way
   * into a depthwise Conv, and out of a Conv whose result goes to float operators.
   */
  balance?: number;
}

export interface SmoothingSite extends ChannelProbe {
  side: "input" | "output";
}

/** A channel that the calibration data barely wakes may be larger on other data, so it is not stretched further. */
const LARGEST_STRETCH = 32;

function readersOf({ graphIndex, layers }: Network, tensor: string): LinearLayer[] {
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
  // A gate's input is tiny, and already cut to the few values that the gate tells apart.
  const staysFloat = consumers.every((reader) => !operatorSpecOf(reader)?.kernel && reader.op !== "HardSigmoid");
  const wanted = node.op === "Conv" && outputChannels > 1 && consumers.length > 0 && staysFloat;
  const free = acceptsBias(layer) && !network.clampAfter(tensor) && !network.graphIndex.isOutput(tensor);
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
 * Each size as a share of the largest, and at least 1 / LARGEST_STRETCH unless the channel `counts`: one that moves the
 * layer's output about as much as any other is not asleep, only in other units, as the columns of a table are.
 */
function shares(sizes: Float32Array, counts?: (channel: number) => boolean): Float32Array {
  const largest = sizes.reduce((most, size) => Math.max(most, size), 0);
  return sizes.map((size, channel) =>
    largest > 0 ? Math.max(size / largest, counts?.(channel) ? 0 : 1 / LARGEST_STRETCH) : 1,
  );
}

const magnitudes = ({ min, max }: ChannelRanges): Float32Array => max.map((high, at) => Math.max(high, -min[at]));

/** The tensors that some layer has had a hand in. */
function learnedTensors({ graph, layers }: Network): Set<string> {
  const learned = new Set<string>();
  for (const node of graph.nodes) {
    if (!layers.has(node) && !node.inputs.some((tensor) => learned.has(tensor))) continue;
    for (const tensor of node.outputs) if (tensor) learned.add(tensor);
  }
  return learned;
}

/** [channels]. `raw` channels are the user's own features, each in its own units. */
function inputDivisors(
  ranges: ChannelRanges,
  readers: LinearLayer[],
  { alpha, balance }: Smoothing,
  raw: boolean,
): Float32Array | undefined {
  const sizes = magnitudes(ranges);
  if (balance !== undefined && readers.every(isDepthwise)) return shares(sizes).map((size) => size ** balance);
  if (alpha === undefined) return undefined;
  const maxima = readers.map(inputChannelMaxima);
  const gains = sizes.map((_, channel) => Math.max(...maxima.map((each) => each[channel])));
  const effects = shares(sizes.map((size, channel) => size * gains[channel]));
  const counts = (channel: number): boolean =>
    raw && effects[channel] > 1 / LARGEST_STRETCH && sizes[channel] * gains[channel] > 0;
  const [inputs, weights] = [shares(sizes, counts), shares(gains, counts)];
  return inputs.map((size, channel) => size ** alpha / weights[channel] ** (1 - alpha));
}

/** Whether a float Mul here would not cut a run of integer kernels in two, which costs more than smoothing gains. */
function isFloatAnyway(network: Network, tensor: string): boolean {
  const producer = network.graphIndex.producer(tensor);
  const rule = producer && operatorSpecOf(producer);
  if (!producer || !rule || rule.floatOutput || network.biasNodes.has(producer)) return true;
  if (rule.kind === "linear") return false;
  const keepsIntegers = rule.kernel || producer.op === "Relu" || producer.op === "Clip";
  return !keepsIntegers || network.activationsInto(producer).some((input) => isFloatAnyway(network, input));
}

/** `ranges` has each site's channel extremes. */
export function smooth(
  source: Network,
  sites: readonly SmoothingSite[],
  ranges: readonly ChannelRanges[],
  smoothing: Smoothing,
): Network {
  const rescaler = new Rescaler(source);
  const { network } = rescaler;
  const { graph, graphIndex } = network;
  const absorber = new Absorber(graph);
  const learned = learnedTensors(network);

  const smoothInput = (site: SmoothingSite, extremes: ChannelRanges): (() => void)[] => {
    const readers = readersOf(network, site.tensor);
    const divisors = inputDivisors(extremes, readers, smoothing, !learned.has(site.tensor));
    if (!divisors) return [];
    const onlyLayersSeeIt =
      readers.length === graphIndex.consumers(site.tensor).length && !graphIndex.isOutput(site.tensor);
    const absorb = onlyLayersSeeIt ? absorber.find(site, divisors.length) : undefined;
    if (!absorb && !isFloatAnyway(network, site.tensor)) return [];
    return [
      () => {
        for (const layer of readers) scaleInputChannels(graph, layer, divisors);
        const factors = divisors.map((divisor) => 1 / divisor);
        if (absorb) absorb(factors);
        else rescaler.before(readers, site, factors);
      },
    ];
  };

  const balanceOutput = (site: SmoothingSite, extremes: ChannelRanges): (() => void)[] => {
    const { balance } = smoothing;
    const layer = network.layers.get(graphIndex.producer(site.tensor) as LinearLayer["node"]) as LinearLayer;
    if (balance === undefined) return [];
    const window = network.windowOf(site.tensor) ?? { min: -Infinity, max: Infinity };
    const min = extremes.min.map((value) => Math.max(value, window.min));
    const max = extremes.max.map((value) => Math.min(value, window.max));
    const divisors = shares(magnitudes({ min, max })).map((size) => size ** balance);
    const widest = (side: "min" | "max", values: Float32Array): number =>
      Number.isFinite(window[side])
        ? values.reduce((most, value, at) => Math[side](most, value / divisors[at]), 0)
        : window[side];
    return [
      () => {
        scaleOutputChannels(
          graph,
          layer,
          divisors.map((divisor) => 1 / divisor),
        );
        rescaler.after(layer, site, divisors, { min: widest("min", min), max: widest("max", max) });
      },
    ];
  };

  // Everything is worked out on the graph as it was, and only then changed.
  const edits = sites.flatMap((site, index) =>
    (site.side === "input" ? smoothInput : balanceOutput)(site, ranges[index]),
  );
  for (const edit of edits) edit();
  return rescaler.finish();
}

/** Adds per-channel Muls to a copy of a network. */
export class Rescaler {
  /** Its links stay those of the source. */
  readonly network: Network;
  private readonly tensors;
  private readonly rescalers = new Map<string, Range | undefined>();
  private readonly newTensor: (wanted: string) => string;
  private readonly newNode: (wanted: string) => string;

  constructor(source: Network) {
    this.network = new Network(cloneModel(source.model), source.tensors);
    this.tensors = new Map(source.tensors);
    this.newTensor = tensorNamer(source.graph);
    this.newNode = uniqueNamer(source.graph.nodes.map(({ name }) => name));
  }

  /** Multiplies what these layers read. */
  before(readers: readonly LinearLayer[], site: ChannelProbe, factors: Float32Array): void {
    const { nodes } = this.network.graph;
    const output = this.scaledCopyOf(site);
    nodes.splice(nodes.indexOf(readers[0].node), 0, this.mul(site, site.tensor, output, factors));
    for (const { node } of readers) node.inputs[0] = output;
  }

  /** Multiplies what a layer writes. `window` is the part of the Mul's input that matters further on. */
  after({ node }: LinearLayer, site: ChannelProbe, factors: Float32Array, window: Range): void {
    const { nodes } = this.network.graph;
    node.outputs[0] = this.scaledCopyOf(site);
    nodes.splice(nodes.indexOf(node) + 1, 0, this.mul(site, node.outputs[0], site.tensor, factors, window));
  }

  finish(): Network {
    removeUnused(this.network.graph);
    return new Network(this.network.model, this.tensors, this.rescalers);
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
