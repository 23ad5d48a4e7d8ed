import type { Calibrator } from "./calibrators/calibrator.js";
import { CALIBRATORS } from "./calibrators/calibrators.js";
import type { Affine } from "./formats/format.js";
import { FORMATS } from "./formats/formats.js";
import type { TensorScheme } from "./scheme/scheme.js";
import type { Distribution, Range } from "./statistics/distribution.js";

export function fitRange(range: Range, { dataType, symmetric, powerOfTwo, reduceRange }: TensorScheme): Affine {
  return FORMATS[dataType].fit(range, { symmetric, powerOfTwo, reduced: reduceRange === true });
}

export function levelsOf({ dataType, reduceRange }: TensorScheme): number {
  return 2 ** (FORMATS[dataType].bits - (reduceRange === true ? 1 : 0));
}

/** The range that the scheme's calibration method picks for these values. */
export function calibrate(values: Distribution, scheme: TensorScheme): Range {
  const calibrator: Calibrator = CALIBRATORS[scheme.method];
  const error = (range: Range): number => FORMATS[scheme.dataType].error(values, fitRange(range, scheme));
  const options = { ...scheme.options, symmetric: scheme.symmetric };
  const { min, max } = calibrator.range(values, options, { levels: levelsOf(scheme), error });
  return { min, max };
}
