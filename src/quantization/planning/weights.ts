// Quantizes one constant tensor by rounding to nearest.

import { elementCount, type FloatTensor, fromFloat16Bits, type Tensor, toFloat16Bits } from "../../onnx/tensor.js";
import { canonicalJson } from "../../util/json.js";
import { decibels } from "../../util/math.js";
import type { TensorScheme } from "../config/scheme.js";
import { quantParamsOf, usableScale } from "../formats/format.js";
import { type DataType, FORMATS } from "../formats/formats.js";
import { forEachRun, type Granularity, type QuantParams, scaleDims } from "../formats/quant-params.js";
import type { LinearLayer } from "../ops/linear-layer.js";
import { BinnedDistribution, type Distribution, ExactDistribution, type Range } from "../statistics/distribution.js";
import { histogramOf } from "../statistics/histogram.js";
import { canOverflow, limitPairs, overflowPartners, PAIR_LIMIT } from "../targets/overflow.js";
import { calibrate, fitRange } from "./activations.js";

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

/** The pairs that `reduce_range: pairs` keeps from pairedLayer. */
export function guardedPairs({ scheme, pairedLayer }: WeightJob): Int32Array | undefined {
  return scheme.reduceRange === "pairs" && scheme.symmetric && !scheme.bits && pairedLayer
    ? overflowPartners(pairedLayer)
    : undefined;
}

/** For each scale, the largest magnitude that a pair of its weights sums to, once clipped to its range. */
function largestPairSums(
  tensor: FloatTensor,
  granularity: Granularity,
  ranges: Range[],
  partners: Int32Array,
): Float32Array {
  const { data, dims } = tensor;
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

function fitQuantParams(job: WeightJob, partners: Int32Array | undefined): QuantParams {
  const { tensor } = job;
  // With a zero point the codes are off-centre, and only giving up a whole bit keeps their pairs in bounds.
  const offCentre = job.scheme.reduceRange === "pairs" && job.pairedLayer && !job.scheme.symmetric && !job.scheme.bits;
  const scheme = offCentre ? { ...job.scheme, reduceRange: true } : job.scheme;
  const granularity = granularityOf(job);
  const ranges = partsOf(tensor, granularity).map((values) => calibrate(distributionOf(values, scheme), scheme));
  const quantParams = quantParamsOf(
    ranges.map((range) => fitRange(range, scheme)),
    granularity,
  );
  // Many runtimes expect symmetric int8 weights to leave out -128.
  if (scheme.dataType === "Int8" && scheme.symmetric) quantParams.min = Math.max(quantParams.min, -127);
  if (partners) {
    const sums = largestPairSums(tensor, granularity, ranges, partners);
    quantParams.scales = quantParams.scales.map((scale, part) =>
      Math.max(scale, usableScale(sums[part] / PAIR_LIMIT, scheme.powerOfTwo)),
    );
  }
  return scheme.halfScales ? withHalfScales(quantParams) : quantParams;
}

/** Rounds each scale up to a float16. Scales stay float32 if that would change any by much, as it does tiny ones. */
export function withHalfScales(quantParams: QuantParams): QuantParams {
  const scales = quantParams.scales.map((scale) => {
    const bits = toFloat16Bits(scale);
    return fromFloat16Bits(fromFloat16Bits(bits) < scale ? bits + 1 : bits);
  });
  const largest = quantParams.scales.reduce((most, scale) => Math.max(most, scale), 0);
  const faithful = largest > 2 ** -14 && largest <= 65504;
  return faithful ? { ...quantParams, scales, halfScales: true } : quantParams;
}

export function nearestCodes(job: WeightJob, quantParams: QuantParams, partners = guardedPairs(job)): Int32Array {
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

const CACHED_SCHEMES = 4;

/** Results by weight tensor: trials that differ only in their activations share them, as do tied weights. */
const cache = new WeakMap<Tensor, Map<string, QuantizedWeight>>();

/** Chooses the quantization parameters, and rounds each weight to its nearest code. */
export function quantizeWeight(job: WeightJob): QuantizedWeight {
  const key = canonicalJson([job.scheme, job.axes, job.pairedLayer !== undefined]);
  const results = cache.get(job.tensor) ?? new Map<string, QuantizedWeight>();
  cache.set(job.tensor, results);
  let result = results.get(key);
  if (!result) {
    const partners = guardedPairs(job);
    const quantParams = fitQuantParams(job, partners);
    result = storeWeight(job, quantParams, nearestCodes(job, quantParams, partners));
  }
  results.delete(key);
  results.set(key, result);
  if (results.size > CACHED_SCHEMES) results.delete(results.keys().next().value as string);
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
  return storeWeight(job, quantParams, nearestCodes(job, quantParams));
}
