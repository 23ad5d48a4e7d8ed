import { cloneModel, createNode, removeUnused, tensorNamer, uniqueNamer } from "../../onnx/graph.js";
import { floatTensor } from "../../onnx/tensor.js";
import type { LinearLayer } from "../layer.js";
import { Network } from "../network.js";
import { ruleOf } from "../operators.js";
import { inputChannelCount, inputChannelMaxima, scaleInputChannels } from "../rescale.js";
import type { ChannelProbe, ChannelRanges } from "../statistics/observe.js";
import { Absorber, channelAxisOf, channelDims } from "./absorb.js";

/*
 * SmoothQuant (Xiao et al. 2023): each input channel of a layer is divided by s = max|x|^α / max|w|^(1−α), and the
 * weights that read it are multiplied by s. Float results stay the same, and no channel dwarfs the others.
 */

/** A channel that the calibration data barely wakes may be larger on other data, so it is not stretched further. */
const LARGEST_STRETCH = 32;

function readersOf({ links, layers }: Network, tensor: string): LinearLayer[] {
  return links.consumers(tensor).flatMap((node) => (node.inputs[0] === tensor ? (layers.get(node) ?? []) : []));
}

/** The tensors that layers read. */
export function smoothingSites(network: Network): ChannelProbe[] {
  const tensors = new Set([...network.layers.keys()].map(({ inputs }) => inputs[0]));
  return [...tensors].flatMap((tensor) => {
    const readers = readersOf(network, tensor);
    const rank = network.tensors.get(tensor)?.rank;
    if (rank === undefined || network.isConstant(tensor) || inputChannelCount(readers[0]) < 2) return [];
    const axis = channelAxisOf(readers[0], rank);
    return readers.every((layer) => channelAxisOf(layer, rank) === axis) ? [{ tensor, rank, axis }] : [];
  });
}

/** Each size as a share of the largest, and at least 1 / LARGEST_STRETCH. */
function shares(sizes: Float32Array): Float32Array {
  const largest = sizes.reduce((most, size) => Math.max(most, size), 0);
  return sizes.map((size) => (largest > 0 ? Math.max(size / largest, 1 / LARGEST_STRETCH) : 1));
}

/** [channels] */
function divisorsOf({ min, max }: ChannelRanges, readers: readonly LinearLayer[], alpha: number): Float32Array {
  const maxima = readers.map(inputChannelMaxima);
  const weights = shares(max.map((_, channel) => Math.max(...maxima.map((each) => each[channel]))));
  const inputs = shares(max.map((high, channel) => Math.max(high, -min[channel])));
  const strength = process.env.FREE && readers.every((l) => l.groups > 1 && l.weight.dims[1] === 1) ? 1 : alpha;
  return inputs.map((size, channel) => size ** strength / weights[channel] ** (1 - strength));
}

/** Whether a float Mul here would not cut a run of integer kernels in two, which costs more than smoothing gains. */
function isFloatAnyway(network: Network, tensor: string): boolean {
  const { links, biasNodes } = network;
  const producer = links.producer(tensor);
  const rule = producer && ruleOf(producer);
  if (!producer || !rule || rule.floatOutput || biasNodes.has(producer)) return true;
  if (rule.kind === "move" || rule.follows)
    return producer.op === "LayerNormalization" || isFloatAnyway(network, producer.inputs[0]);
  return (
    rule.kind !== "linear" &&
    (!rule.kernel || network.activationsInto(producer).some((input) => isFloatAnyway(network, input)))
  );
}

export function smooth(
  source: Network,
  sites: readonly ChannelProbe[],
  ranges: readonly ChannelRanges[],
  alpha: number,
): Network {
  const network = new Network(cloneModel(source.model), source.tensors);
  const { graph, links } = network;
  const absorber = new Absorber(graph);
  const [newTensor, newNode] = [tensorNamer(graph), uniqueNamer(graph.nodes.map(({ name }) => name))];
  const tensors = new Map(source.tensors);
  const rescalers = new Set<string>();
  const plans = sites.map((site, index) => {
    const readers = readersOf(network, site.tensor);
    const divisors = divisorsOf(ranges[index], readers, alpha);
    const onlyLayersSeeIt = readers.length === links.consumers(site.tensor).length && !links.isOutput(site.tensor);
    const absorb = onlyLayersSeeIt ? absorber.find(site, divisors.length) : undefined;
    return { site, readers, divisors, absorb, possible: absorb !== undefined || isFloatAnyway(network, site.tensor) };
  });
  for (const { site, readers, divisors, absorb } of plans.filter(({ possible }) => possible)) {
    for (const layer of readers) scaleInputChannels(graph, layer, divisors);
    const factors = divisors.map((divisor) => 1 / divisor);
    if (absorb) {
      absorb(factors);
      continue;
    }
    const [constant, output] = [newTensor("smoothing"), newTensor("smoothed")];
    const mul = createNode("Mul", [site.tensor, constant], [output], {}, newNode("smooth"));
    graph.initializers.set(constant, floatTensor(factors, channelDims(site, factors.length)));
    graph.nodes.splice(graph.nodes.indexOf(readers[0].node), 0, mul);
    for (const { node } of readers) node.inputs[0] = output;
    tensors.set(output, { type: "float32", rank: site.rank });
    rescalers.add(mul.name);
  }
  removeUnused(graph);
  return new Network(network.model, tensors, rescalers);
}
