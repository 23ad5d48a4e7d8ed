// Cross-layer equalization by the error at the output, after Meller et al. 2019 ("Same, Same But Different"). Each
// group of tensors is divided by a vector d [channels], which the layers around it take into their weights.
//
// The rounding noise that a tensor causes at the output is step² / 12 · Σ sensitivity·d², and its step follows
// max(magnitude / d). The weights that read the tensor have a term of the same form, with 1 / d for d. With p-norms for
// the maxima, the sum of the terms is convex in log d. Weights are taken to have a scale for each output channel.

import { cloneModel, createNode, tensorNamer, uniqueNamer } from "../../onnx/graph.js";
import { elementCount, floatTensor } from "../../onnx/tensor.js";
import type { ChannelSensitivity } from "../gradients/channel-sensitivity.js";
import { measureChannels } from "../gradients/channel-sensitivity.js";
import type { GradientOptions } from "../gradients/output-gradients.js";
import {
  isDepthwise,
  type LinearLayer,
  outputChannelMaxima,
  scaleInputChannels,
  scaleOutputChannels,
} from "../ops/linear-layer.js";
import { Network, noteDivisors } from "../ops/network.js";
import { operatorSpecOf } from "../ops/operators.js";
import type { Uninformative } from "../ops/uninformative.js";
import type { Range } from "../statistics/distribution.js";
import { type ChannelGroup, findChannelGroups } from "./channel-groups.js";
import { channelDims } from "./fold-scales.js";

/** The power of the norm that stands for a maximum. It is a power of two, reached by squaring. */
const POWER = 8;
const ITERATIONS = 40;
/** The share of the weights' rounding noise that is counted. GPTQ removes most of it, and nearest rounding none. */
const WEIGHT_SHARE = 0.25;
/** A channel that is quiet on a few samples may not be on others, so each gets this much of its tensor's mean. */
const PRIOR = 0.2;
const MAX_GAIN = 16;

/** A noise of (Σ over `ends` of ‖end / u‖ₚ)² · Σ gain·u², where u is d, or 1 / d for weights. */
interface NoiseTerm {
  ends: Float64Array[];
  gain: Float64Array;
  inverse: boolean;
}

const sum = (values: Float64Array): number => values.reduce((total, value) => total + value, 0);

function withPrior(values: Float64Array): Float64Array {
  const prior = (PRIOR * sum(values)) / values.length;
  return values.map((value) => value + prior);
}

function activationTerm({ above, below, sensitivity }: ChannelSensitivity): NoiseTerm {
  const gain = withPrior(sensitivity).map((value) => value / 255 ** 2);
  return { ends: [withPrior(above), withPrior(below)], gain, inverse: false };
}

/** One norm stands for those of all the output channels, each weighted by its share of the noise. */
function weightTerm(layer: LinearLayer, input: ChannelSensitivity, output: ChannelSensitivity): NoiseTerm {
  const { data, dims } = layer.weight;
  const [[rows, columns], taps] = [dims, elementCount(dims.slice(2))];
  const maxima = outputChannelMaxima(layer);
  const noise = output.sensitivity.map((value, channel) => value * maxima[channel] ** 2);
  const powers = new Float64Array(input.above.length);
  for (let row = 0, at = 0; row < rows; row++) {
    const first = Math.floor(row / (rows / layer.groups)) * columns;
    for (let column = first; column < first + columns; column++) {
      const to = layer.outputAxis === 0 ? row : column;
      const from = layer.outputAxis === 0 ? column : row;
      let largest = 0;
      for (const end = at + taps; at < end; at++) largest = Math.max(largest, Math.abs(data[at]));
      let power = largest > 0 ? largest / maxima[to] : 0;
      for (let exponent = 1; exponent < POWER; exponent *= 2) power *= power;
      powers[from] += noise[to] * power;
    }
  }
  const total = sum(powers) || 1;
  const perInput = (WEIGHT_SHARE * sum(noise) * taps) / layer.groups / 127 ** 2;
  return {
    ends: [powers.map((power) => (power / total) ** (1 / POWER))],
    gain: withPrior(input.meanSquare).map((value) => value * perInput),
    inverse: true,
  };
}

/** Minimizes the terms' sum, by moving each divisor to where the parts that grow and shrink with it are in balance. */
function solve(terms: NoiseTerm[], channels: number): Float64Array {
  let divisors = new Float64Array(channels).fill(1);
  for (let iteration = 0; iteration < ITERATIONS; iteration++) {
    const [growing, shrinking] = [new Float64Array(channels), new Float64Array(channels)];
    for (const { ends, gain, inverse } of terms) {
      const units = inverse ? divisors.map((divisor) => 1 / divisor) : divisors;
      const [withUnit, againstUnit] = inverse ? [shrinking, growing] : [growing, shrinking];
      const gains = gain.map((value, at) => value * units[at] * units[at]);
      const powers = ends.map((end) => end.map((value, at) => (value / units[at]) ** POWER));
      const norms = powers.map((each) => sum(each) ** (1 / POWER));
      const width = norms.reduce((a, b) => a + b);
      const shares = norms.map((norm) => (norm > 0 ? (width * sum(gains)) / norm ** (POWER - 1) : 0));
      for (let at = 0; at < channels; at++) {
        withUnit[at] += width * width * gains[at];
        for (let end = 0; end < ends.length; end++) againstUnit[at] += shares[end] * powers[end][at];
      }
    }
    divisors = divisors.map((divisor, at) => {
      const moved = divisor * (shrinking[at] / growing[at]) ** (1 / (POWER + 2));
      return Number.isFinite(moved) ? Math.max(1 / MAX_GAIN, Math.min(moved, MAX_GAIN)) : divisor;
    });
  }
  return divisors;
}

/** The tensors of a group that are rounded: not one that a Relu cuts first, nor one that only holds copied values. */
function roundedIn(network: Network, { tensors }: ChannelGroup): string[] {
  return tensors.filter((tensor) => {
    const producer = network.graphIndex.producer(tensor);
    return network.observedAs(tensor) === tensor && !(producer && operatorSpecOf(producer)?.kind === "move");
  });
}

const channelAxis = ({ node }: LinearLayer): number => (node.op === "MatMul" || node.op === "Gemm" ? -1 : 1);

/** Returns the divisors of each of the network's channel groups. They are 1 in a group with an uninformative tensor. */
export async function chooseDivisors(
  network: Network,
  options: GradientOptions,
  uninformative: Uninformative = new Map(),
): Promise<Float64Array[]> {
  const all = findChannelGroups(network);
  const groups = all.filter(({ tensors }) => !tensors.some((tensor) => uninformative.has(tensor)));
  const ones = ({ channels }: ChannelGroup): Float64Array => new Float64Array(channels).fill(1);
  if (groups.length === 0) return all.map(ones);
  // A depthwise layer's own scales take up the divisors.
  const mixing = ({ readers }: ChannelGroup): LinearLayer[] => readers.filter((layer) => !isDepthwise(layer));
  const sidesOf = (layer: LinearLayer): string[] => [layer.node.inputs[0], network.observedAs(layer.output)];
  const axes = new Map<string, number>();
  for (const group of groups) {
    for (const tensor of roundedIn(network, group)) axes.set(tensor, channelAxis(group.producers[0]));
    for (const layer of mixing(group)) for (const tensor of sidesOf(layer)) axes.set(tensor, channelAxis(layer));
  }
  const measured = await measureChannels(network, axes, options);
  const of = (tensor: string): ChannelSensitivity => measured.get(tensor) as ChannelSensitivity;
  return all.map((group) => {
    if (!groups.includes(group)) return ones(group);
    const activations = roundedIn(network, group).map((tensor) => activationTerm(of(tensor)));
    const weights = mixing(group).map((layer) => {
      const [input, output] = sidesOf(layer).map(of);
      return weightTerm(layer, input, output);
    });
    return solve([...activations, ...weights], group.channels);
  });
}

/** Returns a copy of the network in which each channel group is divided by its divisors. */
export function divideChannels(source: Network, divisors: readonly Float64Array[]): Network {
  const network = new Network(cloneModel(source.model), source.tensors);
  const { graph } = network;
  const [tensors, rescalers] = [new Map(source.tensors), new Map<string, Range | undefined>()];
  const inputDivisors = new Map<string, Float32Array>();
  const [newTensor, newNode] = [tensorNamer(graph), uniqueNamer(graph.nodes.map(({ name }) => name))];
  for (const [at, { channels, producers, readers, exits }] of findChannelGroups(network).entries()) {
    const factors = divisors[at].map((divisor) => 1 / divisor);
    for (const layer of producers) scaleOutputChannels(graph, layer, factors);
    for (const layer of readers) {
      scaleInputChannels(graph, layer, divisors[at]);
      noteDivisors(inputDivisors, layer, divisors[at]);
    }
    for (const { tensor, node } of exits) {
      const [constant, restored, rank] = [
        newTensor("factors"),
        newTensor("restored"),
        tensors.get(tensor)?.rank as number,
      ];
      graph.initializers.set(constant, floatTensor(divisors[at], channelDims({ tensor, rank, axis: 1 }, channels)));
      tensors.set(restored, { type: "float32", rank });
      const mul = createNode("Mul", [tensor, constant], [restored], {}, newNode("restore"));
      graph.nodes.splice(graph.nodes.indexOf(node), 0, mul);
      rescalers.set(mul.name, undefined);
      node.inputs = node.inputs.map((input) => (input === tensor ? restored : input));
    }
  }
  return new Network(network.model, tensors, rescalers, inputDivisors);
}
