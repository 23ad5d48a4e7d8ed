// Chooses the scale and zero point of each quantized activation, from its histogram.

import { decibels } from "../../util/math.js";
import type { Calibrator } from "../calibration/calibrator.js";
import { CALIBRATORS } from "../calibration/calibrators.js";
import type { TensorScheme } from "../config/scheme.js";
import type { TensorQuantParams } from "../formats/format.js";
import { type DataType, FORMATS } from "../formats/formats.js";
import { outputError, type RangeSensitivity } from "../gradients/range-sensitivity.js";
import type { Network } from "../ops/network.js";
import { BinnedDistribution, type Distribution, type Range, union } from "../statistics/distribution.js";
import type { Histogram } from "../statistics/histogram.js";
import type { Placement } from "./placement.js";

export interface ActivationPlan {
  dataType: DataType;
  affine: TensorQuantParams;
  /** The SQNR on the calibration data, in dB. Absent for a format that needs no calibration. */
  sqnr?: number;
}

/** A histogram has a `sensitivity` if some scheme calibrates by OutputError. */
export type Histograms = ReadonlyMap<string, Histogram & { sensitivity?: RangeSensitivity }>;

/** The part of the tensor's range that its readers can tell apart, with a margin. */
function windowOf(network: Network, tensor: string, histogram: Histogram, scheme: TensorScheme): Range {
  const window = network.windowOf(tensor);
  if (!window) return histogram;
  const { min, max } = window;
  // Rounding the zero point shifts the ends by up to half a step, and they must still reach the flat part.
  const margin = (0.6 * (Math.min(max, histogram.max) - Math.max(min, histogram.min))) / levelsOf(scheme);
  return { min: min - Math.max(margin, 0), max: max + Math.max(margin, 0) };
}

const distributions = new WeakMap<Histogram, Range & { values: BinnedDistribution }>();

/** Trials that share a histogram share the running totals over it. */
function distributionOf(histogram: Histogram, { min, max }: Range): BinnedDistribution {
  const known = distributions.get(histogram);
  if (known?.min === min && known.max === max) return known.values;
  const values = new BinnedDistribution(histogram, { min, max });
  distributions.set(histogram, { min, max, values });
  return values;
}

/** A scale and zero point for each rounded activation, from the histograms alone. */
export function planActivations(
  network: Network,
  placement: Placement,
  histograms: Histograms,
  warn: (message: string) => void,
): Map<string, ActivationPlan> {
  const valuesOf = (tensor: string, scheme: TensorScheme): BinnedDistribution => {
    const histogram = histograms.get(network.observedAs(tensor)) as Histogram;
    if (histogram.nonFinite) {
      warn(`The tensor "${tensor}" holds NaN or infinity on the calibration data; its range leaves those values out.`);
    }
    return distributionOf(histogram, windowOf(network, tensor, histogram, scheme));
  };
  const plans = new Map<string, ActivationPlan>();
  for (const { scheme, tensors, measured } of new Set(placement.groups.values())) {
    const { dataType } = scheme;
    const calibrated = FORMATS[dataType].calibrated ? [...measured] : [];
    const members = calibrated.map((tensor) => valuesOf(tensor, scheme));
    const ranges = calibrated.map((tensor, at) =>
      calibrate(members[at], scheme, histograms.get(network.observedAs(tensor))?.sensitivity),
    );
    const affine = fitRange(ranges.length ? union(ranges) : { min: 0, max: 0 }, scheme);
    const sqnrs = members.map((values) => decibels(values.energy, FORMATS[dataType].error(values, affine)));
    for (const tensor of tensors)
      plans.set(tensor, { dataType, affine, sqnr: sqnrs.length ? Math.min(...sqnrs) : undefined });
  }
  return plans;
}

export function fitRange(
  range: Range,
  { dataType, symmetric, powerOfTwo, reduceRange, bits }: TensorScheme,
): TensorQuantParams {
  return FORMATS[dataType].fit(range, { symmetric, powerOfTwo, reduced: reduceRange === true, bits });
}

export function levelsOf({ dataType, reduceRange, bits }: TensorScheme): number {
  return 2 ** (bits ?? FORMATS[dataType].bits - (reduceRange === true ? 1 : 0));
}

/** The range that the scheme's calibration method picks for these values. */
export function calibrate(values: Distribution, scheme: TensorScheme, sensitivity?: RangeSensitivity): Range {
  const calibrator: Calibrator = CALIBRATORS[scheme.method];
  const error = (range: Range): number =>
    sensitivity && scheme.method === "OutputError"
      ? outputError(sensitivity, fitRange(range, scheme))
      : FORMATS[scheme.dataType].error(values, fitRange(range, scheme));
  const options = { ...scheme.options, symmetric: scheme.symmetric };
  const { min, max } = calibrator.range(values, options, { levels: levelsOf(scheme), error });
  return { min, max };
}
