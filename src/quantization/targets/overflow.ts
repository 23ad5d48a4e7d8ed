// x86 CPUs without VNNI multiply uint8 activations by int8 weights two neighbours at a time, and add each pair in a
// saturating int16 (VPMADDUBSW). As 255 · 128 still fits, a pair whose codes sum to at most ±128 can never overflow.
// Limiting the pairs costs far less precision than giving every weight 7 bits.

import { elementCount } from "../../onnx/tensor.js";
import { isDepthwise, type LinearLayer } from "../ops/linear-layer.js";

export const PAIR_LIMIT = 128;

/** Whether the layer runs on the pairwise kernels. A depthwise Conv has its own, which widens to 16 bits first. */
export function addsInPairs(layer: LinearLayer): boolean {
  return layer.node.op !== "ConvTranspose" && !isDepthwise(layer);
}

/**
 * The positions of an output channel's weights [inputs, …kernel], such that each two in turn are a pair, the lower
 * position first. The kernels read a filter with the input channel changing fastest.
 */
export function pairOrder({ weight, inputAxis }: LinearLayer): Int32Array {
  const [inputs, taps] = [weight.dims[inputAxis], elementCount(weight.dims.slice(2))];
  const order = new Int32Array(inputs * taps).map((_, k) => (k % inputs) * taps + Math.floor(k / inputs));
  for (let k = 0; k + 1 < order.length; k += 2) {
    if (order[k] > order[k + 1]) [order[k], order[k + 1]] = [order[k + 1], order[k]];
  }
  return order;
}

/** Visits the pairs until `visit` returns true. */
function somePair(layer: LinearLayer, visit: (first: number, second: number) => boolean): boolean {
  const { outputChannels, inputAxis } = layer;
  const order = pairOrder(layer);
  const [outputStride, inputStride] = inputAxis === 1 ? [order.length, 1] : [1, outputChannels];
  const offsets = order.map((position) => position * inputStride);
  for (let channel = 0; channel < outputChannels; channel++) {
    const start = channel * outputStride;
    for (let k = 0; k + 1 < offsets.length; k += 2) if (visit(start + offsets[k], start + offsets[k + 1])) return true;
  }
  return false;
}

/** For each weight, the index of the other weight in its pair, or -1. Returns undefined unless `addsInPairs`. */
export function overflowPartners(layer: LinearLayer): Int32Array | undefined {
  if (!addsInPairs(layer)) return undefined;
  const partners = new Int32Array(elementCount(layer.weight.dims)).fill(-1);
  somePair(layer, (first, second) => {
    partners[first] = second;
    partners[second] = first;
    return false;
  });
  return partners;
}

export function canOverflow(codes: Int32Array | Int8Array, layer: LinearLayer): boolean {
  return somePair(layer, (first, second) => Math.abs(codes[first] + codes[second]) > PAIR_LIMIT);
}

/** Pulls any pair of codes that could overflow back to the limit, sharing the excess between the two. */
export function limitPairs(codes: Int32Array, partners: Int32Array): void {
  for (let at = 0; at < codes.length; at++) {
    const partner = partners[at];
    if (partner < at) continue;
    const sum = codes[at] + codes[partner];
    if (Math.abs(sum) <= PAIR_LIMIT) continue;
    const excess = sum - Math.sign(sum) * PAIR_LIMIT;
    const half = Math.trunc(excess / 2);
    codes[at] -= excess - half;
    codes[partner] -= half;
  }
}
