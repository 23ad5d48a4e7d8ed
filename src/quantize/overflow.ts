import { elementCount } from "../onnx/tensor.js";
import type { LinearLayer } from "./layer.js";

/*
 * x86 CPUs without VNNI multiply uint8 activations by int8 weights two neighbours at a time, and add each pair in a
 * saturating int16 (VPMADDUBSW). As 255 · 128 still fits, a pair whose codes sum to at most ±128 can never overflow.
 * That costs far less precision than giving every weight 7 bits.
 */
export const PAIR_LIMIT = 128;

/**
 * For each weight, the index of the one that the kernels add it to, or -1. Undefined for a layer that runs on other
 * kernels. They walk a filter with the input channel changing fastest.
 */
export function overflowPartners({
  node,
  weight,
  groups,
  outputChannels,
  inputAxis,
}: LinearLayer): Int32Array | undefined {
  const inputs = weight.dims[inputAxis];
  const depthwise = node.op === "Conv" && groups > 1 && inputs === 1 && outputChannels === groups;
  if (node.op === "ConvTranspose" || depthwise) return undefined;
  const taps = elementCount(weight.dims.slice(2));
  const [outputStride, inputStride] = inputAxis === 1 ? [inputs * taps, taps] : [1, outputChannels];
  const offsets = Int32Array.from(
    { length: inputs * taps },
    (_, k) => (k % inputs) * inputStride + Math.floor(k / inputs),
  );
  const partners = new Int32Array(weight.data.length).fill(-1);
  for (let channel = 0; channel < outputChannels; channel++) {
    for (let k = 0; k + 1 < offsets.length; k += 2) {
      const first = channel * outputStride + offsets[k];
      const second = channel * outputStride + offsets[k + 1];
      partners[first] = second;
      partners[second] = first;
    }
  }
  return partners;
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
