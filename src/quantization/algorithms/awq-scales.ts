// AWQ's scale search (Lin et al. 2023). The weights that read large inputs matter most, and multiplying them by s shrinks
// their relative rounding error, while the input is divided by s. With s = (a channel's root mean square)^α, the search
// takes the α whose rounding errors Δ [outputs, depth] give the least output error Δ·hessian·Δᵀ.

import { elementCount, floatTensor } from "../../onnx/tensor.js";
import { median } from "../../util/math.js";
import { assignSchemes } from "../config/layer-rules.js";
import type { FinetuneOptions, Params } from "../config/params.js";
import type { TensorScheme } from "../config/scheme.js";
import { unpackIntegers } from "../formats/integer.js";
import { dequantize } from "../formats/quant-params.js";
import { columnsOf, type Matrix, type TensorEngine, zeros } from "../linalg/matrix.js";
import type { LinearLayer } from "../ops/linear-layer.js";
import type { Network } from "../ops/network.js";
import { quantizeWeight } from "../planning/weights.js";
import { channelMeans, type InputFactor, squareRootOf } from "./hessians/factor.js";
import { type HessianSource, withHessians } from "./hessians/hessians.js";
import { isTunable, versionOf } from "./hessians/tune-layers.js";
import { matrixDims, matrixLayout } from "./reconstruction/im2col.js";
import { readersOf, smoothingSites } from "./smoothquant.js";

/** The error is estimated from this many output channels of each group. */
const SAMPLED_OUTPUTS = 64;
/** A channel counts as no smaller than this share of the typical one, as it may be larger on other data. */
const SMALLEST_SIZE = 1 / 8;

interface Reader {
  layer: LinearLayer;
  scheme: TensorScheme;
  /** [input channels]: what equalization divided the input by since its Hessian was computed. */
  equalized?: Float32Array;
}

/** [groups, sampled outputs, depth]: evenly spaced output channels. */
function sampledWeights(layer: LinearLayer): Matrix {
  const [groups, outputs, depth] = matrixDims(layer);
  const { inputOffsets, outputStride } = matrixLayout(layer);
  const [count, { data }] = [Math.min(outputs, SAMPLED_OUTPUTS), layer.weight];
  const sampled = zeros([groups, count, depth]);
  for (let row = 0, at = 0; row < groups * count; row++) {
    const output = Math.floor(((row % count) * outputs) / count);
    const start = Math.floor(row / count) * outputs * depth + output * outputStride;
    for (let input = 0; input < depth; input++) sampled.data[at++] = data[start + inputOffsets[input]];
  }
  return sampled;
}

/** The errors of rounding `weights` after each input channel is scaled, in the units of the Hessian's own weights. */
function roundingErrors({ layer, scheme, equalized }: Reader, weights: Matrix, divisors: Float32Array): Matrix {
  const [groups, count, depth] = weights.dims;
  const taps = elementCount(layer.weight.dims.slice(2));
  const byInput = new Float32Array(groups * depth).map((_, at) => divisors[Math.floor(at / taps)]);
  const units = byInput.map((_, at) => equalized?.[Math.floor(at / taps)] ?? 1);
  const scaled = floatTensor(weights.data.slice(), [groups * count, depth / taps, taps]);
  const forEachWeight = (visit: (at: number, input: number) => void): void => {
    for (let row = 0, at = 0; row < groups * count; row++) {
      const first = Math.floor(row / count) * depth;
      for (let input = first; input < first + depth; input++) visit(at++, input);
    }
  };
  forEachWeight((at, input) => {
    scaled.data[at] *= byInput[input];
  });
  const { stored, quantParams } = quantizeWeight({ tensor: scaled, scheme, axes: { channel: 0, group: 1 } });
  const { data } = dequantize(unpackIntegers(stored), scaled.dims, quantParams);
  forEachWeight((at, input) => {
    data[at] = (data[at] / byInput[input] - weights.data[at]) / units[input];
  });
  return floatTensor(data, weights.dims);
}

/** The layer's squared output error with each of the candidate divisors. */
async function lossesOf(
  engine: TensorEngine,
  reader: Reader,
  factor: InputFactor,
  candidates: Float32Array[],
): Promise<number[]> {
  const weights = sampledWeights(reader.layer);
  const roots = factor.blocks.map(squareRootOf);
  const losses: number[] = [];
  for (const divisors of candidates) {
    const errors = roundingErrors(reader, weights, divisors);
    let loss = 0;
    for (const [at, { span }] of factor.blocks.entries()) {
      const { energy } = await engine.run("outputError", { errors: columnsOf(errors, span), root: roots[at] }, (f) => ({
        energy: f.of("ReduceSumSquare", f.of("MatMul", "errors", "root")),
      }));
      loss += energy.data[0];
    }
    losses.push((loss * matrixDims(reader.layer)[1]) / weights.dims[1]);
  }
  return losses;
}

/** The divisors for each α from 0 up to 1. */
function candidatesOf({ layer, equalized }: Reader, { powers }: InputFactor, steps: number): Float32Array[] {
  const sizes = channelMeans(layer, powers).map((power, channel) => Math.sqrt(power) / (equalized?.[channel] ?? 1));
  const active = [...sizes].filter((size) => size > 0);
  const typical = active.length > 0 ? median(active) : 1;
  return Array.from({ length: steps + 1 }, (_, step) =>
    sizes.map((size) => Math.max(size / typical, SMALLEST_SIZE) ** (step / steps)),
  );
}

/**
 * By layer name, what to divide each input channel by. The layers that read one tensor get the same array. A layer that
 * has a `smooth_alpha` is left out, and so is one that no scaling helps.
 */
export function awqDivisors(
  network: Network,
  params: Params,
  options: FinetuneOptions<"awq">,
  source: HessianSource,
): Promise<Map<string, Float32Array>> {
  const { cache, control } = source;
  const schemes = assignSchemes(network.graph, params);
  const asReader = (layer: LinearLayer): Reader[] => {
    const { weight: scheme, smoothAlpha } = schemes.get(layer.node) ?? {};
    const equalized = network.inputDivisors.get(layer.node.name);
    return scheme && smoothAlpha === undefined && isTunable(layer, scheme, options)
      ? [{ layer, scheme, equalized }]
      : [];
  };
  const sites = smoothingSites(network)
    .flatMap(({ side, tensor }) => (side === "input" ? [readersOf(network, tensor).flatMap(asReader)] : []))
    .filter((readers) => readers.length > 0);
  return withHessians(source, options, async (hessians) => {
    if (sites.length > 0) await hessians.prepare();
    const parts = sites.map((readers) => [
      hessians.key,
      options.scale_steps,
      readers.map(({ layer, scheme }) => [layer.node.name, scheme, versionOf(layer.weight)]),
    ]);
    const chosen = await cache.share("scales", parts, control, async (part) => {
      const index = parts.indexOf(part);
      control.progress("awq scales", index, parts.length);
      let candidates: Float32Array[] | undefined;
      let totals: number[] = [];
      for (const reader of sites[index]) {
        const factor = await hessians.factorOf(reader.layer.node.name);
        if (!factor) return undefined;
        candidates ??= candidatesOf(reader, factor, options.scale_steps);
        totals = (await lossesOf(hessians.engine, reader, factor, candidates)).map(
          (loss, at) => loss + (totals[at] ?? 0),
        );
      }
      const best = totals.indexOf(Math.min(...totals));
      return best > 0 ? candidates?.[best] : undefined;
    });
    return new Map(
      sites.flatMap((readers, index) => {
        const divisors = chosen[index];
        return divisors ? readers.map(({ layer }) => [layer.node.name, divisors] as const) : [];
      }),
    );
  });
}
