import { calibrate, fitRange, levelsOf } from "./calibrate.js";
import type { Affine } from "./formats/format.js";
import { type DataType, FORMATS } from "./formats/formats.js";
import type { Network } from "./network.js";
import { sensitiveRangeOf } from "./operators.js";
import type { Placement } from "./placement/place.js";
import type { TensorScheme } from "./scheme/scheme.js";
import { BinnedDistribution, type Range } from "./statistics/distribution.js";
import type { Histogram } from "./statistics/histogram.js";

export interface ActivationPlan {
  dataType: DataType;
  affine: Affine;
}

export type Histograms = ReadonlyMap<string, Histogram>;

function union(ranges: readonly Range[]): Range {
  return { min: Math.min(...ranges.map(({ min }) => min)), max: Math.max(...ranges.map(({ max }) => max)) };
}

/** The part of a tensor's range that its readers can tell apart. */
function windowOf({ links }: Network, tensor: string, histogram: Histogram, scheme: TensorScheme): Range {
  const windows = links.consumers(tensor).map(sensitiveRangeOf);
  if (links.isOutput(tensor) || !windows.every((window) => window !== undefined)) return histogram;
  const { min, max } = union(windows);
  // Rounding the zero point shifts the ends by up to half a step, and they must still reach the flat part.
  const margin = (0.6 * (Math.min(max, histogram.max) - Math.max(min, histogram.min))) / levelsOf(scheme);
  return { min: min - Math.max(margin, 0), max: max + Math.max(margin, 0) };
}

/** A scale and zero point for each rounded activation, from the histograms alone. */
export function planActivations(
  network: Network,
  placement: Placement,
  histograms: Histograms,
  warn: (message: string) => void,
): Map<string, ActivationPlan> {
  const rangeOf = (tensor: string, scheme: TensorScheme): Range => {
    if (!FORMATS[scheme.dataType].calibrated) return { min: 0, max: 0 };
    const histogram = histograms.get(network.observedAs(tensor)) as Histogram;
    if (histogram.nonFinite) {
      warn(`The tensor "${tensor}" holds NaN or infinity on the calibration data; its range leaves those values out.`);
    } else if (histogram.min === 0 && histogram.max === 0) {
      warn(`The tensor "${tensor}" is always 0 on the calibration data; it was given a range of 1.`);
    }
    return calibrate(new BinnedDistribution(histogram, windowOf(network, tensor, histogram, scheme)), scheme);
  };
  const plans = new Map<string, ActivationPlan>();
  for (const { scheme, tensors, measured } of new Set(placement.groups.values())) {
    const affine = fitRange(union([...measured].map((tensor) => rangeOf(tensor, scheme))), scheme);
    for (const tensor of tensors) plans.set(tensor, { dataType: scheme.dataType, affine });
  }
  return plans;
}
