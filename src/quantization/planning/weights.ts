// Quantizes one constant tensor by rounding to nearest.

import { byteLengthOf, derivationOf } from "../../onnx/lazy-tensor.js";
import { elementCount, type FloatTensor, fromFloat16Bits, type Tensor, toFloat16Bits } from "../../onnx/tensor.js";
import { canonicalJson } from "../../util/json.js";
import { decibels } from "../../util/math.js";
import type { TensorScheme } from "../config/scheme.js";
import type { TensorQuantParams } from "../formats/format.js";
import { quantParamsOf, usableScale } from "../formats/format.js";
import { type DataType, FORMATS } from "../formats/formats.js";
import type { ByteType } from "../formats/integer.js";
import { fromLowBytes } from "../formats/integer.js";
import { forEachRun, type Granularity, type QuantParams, scaleDims } from "../formats/quant-params.js";
import type { Tiling } from "../formats/tiles.js";
import { tiledRanges, tiledRounding, tilingOf } from "../formats/tiles.js";
import type { LinearLayer } from "../ops/linear-layer.js";
import { BinnedDistribution, type Distribution, ExactDistribution, type Range } from "../statistics/distribution.js";
import { histogramOf } from "../statistics/histogram.js";
import { canOverflow, limitPairs, overflowPartners, PAIR_LIMIT, pairOrder } from "../targets/overflow.js";
import { calibrate, fitRange, levelsOf } from "./activations.js";

export interface WeightJob {
  tensor: FloatTensor;
  scheme: TensorScheme;
  /** The axis for Channel scales and the one for Group scales. Without them, there is one scale. */
  axes?: { channel: number; group: number };
  /** The layer, if its kernel adds pairs of products in 16 bits, which can overflow. */
  pairedLayer?: LinearLayer;
}

export interface QuantizedWeight {
  dataType: DataType;
  quantParams: QuantParams;
  stored: Tensor;
  /** Set when the codes use fewer bits than their type has, and are packed in the file. */
  bits?: number;
  /** Its products can overflow on x86 CPUs without VNNI. */
  overflows: boolean;
  /** The SQNR of the rounded weights against the float ones, in dB. */
  sqnr: number;
}

/** Past this many values, a histogram is as good and much quicker to search. */
const EXACT_VALUES = 1 << 15;

function granularityOf({ tensor, scheme, axes }: WeightJob): Granularity {
  if (!axes || scheme.granularity === "Tensor") return {};
  const { groupSize } = scheme;
  // Groups of one weight, as in a depthwise Conv, would store a scale for every weight.
  const grouped = groupSize !== undefined && tensor.dims[axes.group] > 1;
  return grouped ? { axis: axes.group, groupSize } : { axis: axes.channel };
}

/** The values that share each scale. */
function partsOf({ data, dims }: FloatTensor, granularity: Granularity): Float32Array[] {
  const count = elementCount(scaleDims(dims, granularity));
  const length = data.length / count;
  if (granularity.groupSize === undefined && !granularity.axis) {
    return Array.from({ length: count }, (_, part) => data.subarray(part * length, (part + 1) * length));
  }
  const room = granularity.groupSize ?? length;
  const gathered = new Float32Array(count * room);
  const filled = new Int32Array(count);
  forEachRun(dims, granularity, (start, end, first, step) => {
    for (let at = start, part = first; at < end; at++, part += step) gathered[part * room + filled[part]++] = data[at];
  });
  return Array.from(filled, (size, part) => gathered.subarray(part * room, part * room + size));
}

function distributionOf(values: Float32Array, { method }: TensorScheme): Distribution {
  const binned = method !== "MinMax" && values.length > EXACT_VALUES;
  return binned ? new BinnedDistribution(histogramOf(values)) : new ExactDistribution(values);
}

export function guardsPairs({ scheme, pairedLayer }: WeightJob): boolean {
  return scheme.reduceRange === "pairs" && scheme.symmetric && !scheme.bits && pairedLayer !== undefined;
}

/** The pairs that `reduce_range: pairs` keeps from overflowing. */
export function guardedPairs(job: WeightJob): Int32Array | undefined {
  return job.pairedLayer && guardsPairs(job) ? overflowPartners(job.pairedLayer) : undefined;
}

/** How the weight passes through the SIMD kernels, if they can round it. */
function tilingFor(job: WeightJob): Tiling | undefined {
  const { tensor, scheme, pairedLayer } = job;
  const { integer, bits, blockSize } = FORMATS[scheme.dataType];
  const granularity = granularityOf(job);
  if (!integer || bits > 8 || blockSize || (pairedLayer && granularity.groupSize)) return undefined;
  return tilingOf(tensor.dims, granularity, pairedLayer?.outputAxis ?? 0, pairedLayer && pairOrder(pairedLayer));
}

/** For each scale, the largest magnitude that a pair of its weights sums to, once clipped to its range. */
function largestPairSums(
  { data, dims }: FloatTensor,
  granularity: Granularity,
  ranges: Range[],
  partners: Int32Array,
): Float32Array {
  const sums = new Float32Array(ranges.length);
  const clip = (value: number, { min, max }: Range): number => (value < min ? min : value > max ? max : value);
  forEachRun(dims, granularity, (start, end, first, step) => {
    for (let at = start, part = first; at < end; at++, part += step) {
      if (partners[at] < at) continue;
      const sum = Math.abs(clip(data[at], ranges[part]) + clip(data[partners[at]], ranges[part]));
      if (sum > sums[part]) sums[part] = sum;
    }
  });
  return sums;
}

interface Ranges {
  lows: ArrayLike<number>;
  highs: ArrayLike<number>;
  pairSums?: Float32Array;
}

function rangesOf(job: WeightJob, scheme: TensorScheme): Ranges {
  const { tensor } = job;
  const { method, symmetric } = scheme;
  const granularity = granularityOf(job);
  const tiling = tilingFor(job);
  if (tiling && method === "MinMax") return tiledRanges(tensor, tiling);
  // The SIMD search sums in float32 and can choose another range, which would change the bytes that older recipes build.
  const quickSearch = method === "MinMSE" && (scheme.bits || scheme.halfScales) && !scheme.powerOfTwo;
  if (tiling && quickSearch && granularity.axis !== undefined && !guardsPairs(job)) {
    return tiledRanges(tensor, tiling, { levels: levelsOf(scheme), symmetric });
  }
  const ranges = partsOf(tensor, granularity).map((values) => calibrate(distributionOf(values, scheme), scheme));
  const partners = guardedPairs(job);
  return {
    lows: ranges.map(({ min }) => min),
    highs: ranges.map(({ max }) => max),
    pairSums: partners && largestPairSums(tensor, granularity, ranges, partners),
  };
}

function fitQuantParams(job: WeightJob): QuantParams {
  // With a zero point the codes are off-centre, and only giving up a whole bit keeps their pairs in bounds.
  const offCentre = job.scheme.reduceRange === "pairs" && job.pairedLayer && !job.scheme.symmetric && !job.scheme.bits;
  const scheme = offCentre ? { ...job.scheme, reduceRange: true } : job.scheme;
  const { lows, highs, pairSums } = rangesOf(job, scheme);
  const fit = (part: number): TensorQuantParams => fitRange({ min: lows[part], max: highs[part] }, scheme);
  const quantParams = quantParamsOf(lows.length, fit, granularityOf(job));
  // Many runtimes expect symmetric int8 weights to leave out -128.
  if (scheme.dataType === "Int8" && scheme.symmetric) quantParams.min = Math.max(quantParams.min, -127);
  if (pairSums && guardsPairs(job)) {
    quantParams.scales = quantParams.scales.map((scale, part) =>
      Math.max(scale, usableScale(pairSums[part] / PAIR_LIMIT, scheme.powerOfTwo)),
    );
  }
  return scheme.halfScales ? withHalfScales(quantParams) : quantParams;
}

/** Rounds each scale up to a float16. Scales stay float32 if that would change any by much, as it does tiny ones. */
export function withHalfScales(quantParams: QuantParams): QuantParams {
  const scales = quantParams.scales.slice();
  let largest = 0;
  for (let part = 0; part < scales.length; part++) {
    largest = Math.max(largest, scales[part]);
    const bits = toFloat16Bits(scales[part]);
    scales[part] = fromFloat16Bits(fromFloat16Bits(bits) < scales[part] ? bits + 1 : bits);
  }
  const faithful = largest > 2 ** -14 && largest <= 65504;
  return faithful ? { ...quantParams, scales, halfScales: true } : quantParams;
}

export function nearestCodes(job: WeightJob, quantParams: QuantParams): Int32Array {
  const partners = guardedPairs(job);
  const codes = FORMATS[job.scheme.dataType].encode(job.tensor, quantParams);
  if (partners) limitPairs(codes, partners);
  return codes;
}

function sqnrOf(exact: Float32Array, rounded: Float32Array): number {
  let signal = 0;
  let noise = 0;
  for (let at = 0; at < exact.length; at++) {
    signal += exact[at] * exact[at];
    noise += (exact[at] - rounded[at]) * (exact[at] - rounded[at]);
  }
  return decibels(signal, noise);
}

export function storeWeight(
  { tensor, scheme, pairedLayer }: WeightJob,
  quantParams: QuantParams,
  codes: Int32Array,
): QuantizedWeight {
  return {
    dataType: scheme.dataType,
    quantParams,
    stored: FORMATS[scheme.dataType].pack(codes, tensor.dims),
    bits: scheme.bits,
    overflows: pairedLayer !== undefined && scheme.reduceRange === false && canOverflow(codes, pairedLayer),
    sqnr: sqnrOf(tensor.data, FORMATS[scheme.dataType].decode(codes, tensor.dims, quantParams).data),
  };
}

export function roundToNearest(job: WeightJob, quantParams: QuantParams): QuantizedWeight {
  const { tensor, scheme, pairedLayer } = job;
  const tiling = tilingFor(job);
  if (!tiling) return storeWeight(job, quantParams, nearestCodes(job, quantParams));
  const pairs = pairedLayer && { limit: PAIR_LIMIT, guard: guardsPairs(job) };
  const { bytes, sqnr, exceeded } = tiledRounding(tensor, tiling, quantParams, pairs);
  const { dataType, bits, reduceRange } = scheme;
  const stored = fromLowBytes(FORMATS[dataType].name as ByteType, bytes, tensor.dims);
  return { dataType, quantParams, stored, bits, overflows: exceeded && reduceRange === false, sqnr };
}

/** A weight's cached results may together take this share of its float size, and always the latest two. */
const CACHED_SHARE = 0.8;
const FEWEST_CACHED = 2;
/** Small weights get this much instead. */
const LEAST_CACHED_BYTES = 1 << 16;

/**
 * Results by the weight as it was before any smoothing. Trials share them for each layer whose scheme and smoothing are
 * the same, as do tied weights.
 */
const cache = new WeakMap<Tensor, Map<string, QuantizedWeight>>();

/** Chooses the quantization parameters, and rounds each weight to its nearest code. */
export function quantizeWeight(job: WeightJob): QuantizedWeight {
  const { root, steps } = derivationOf(job.tensor);
  const key = canonicalJson([steps, job.scheme, job.axes, job.pairedLayer !== undefined]);
  const results = cache.get(root) ?? new Map<string, QuantizedWeight>();
  const result = results.get(key) ?? roundToNearest(job, fitQuantParams(job));
  results.delete(key);
  cache.set(root, results.set(key, result));
  let room = Math.max(CACHED_SHARE * byteLengthOf(root), LEAST_CACHED_BYTES);
  for (const [age, [older, { stored, quantParams }]] of [...results].reverse().entries()) {
    room -= stored.data.byteLength + quantParams.scales.byteLength + quantParams.zeroPoints.byteLength;
    if (room < 0 && age >= FEWEST_CACHED) results.delete(older);
  }
  return result;
}

/** A bias may take half of the int32 range. The other half is for the sum of products that it is added to. */
const LARGEST_BIAS_CODE = 2 ** 30;

/** Widens any scale so fine that the bias, counted in steps of input scale × weight scale, would not fit an int32. */
export function fitBias(
  job: WeightJob,
  weight: QuantizedWeight,
  bias: Float32Array,
  inputScale: number,
): QuantizedWeight {
  const scales = weight.quantParams.scales.slice();
  let widened = false;
  bias.forEach((value, channel) => {
    const least = Math.abs(value) / (inputScale * LARGEST_BIAS_CODE);
    if (!(least > scales[channel % scales.length])) return;
    scales[channel % scales.length] = usableScale(least, job.scheme.powerOfTwo);
    widened = true;
  });
  if (!widened) return weight;
  const quantParams = { ...weight.quantParams, scales, halfScales: undefined };
  return roundToNearest(job, quantParams);
}
