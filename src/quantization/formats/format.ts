import type { FloatTensor, Tensor } from "../../onnx/tensor.js";
import type { Distribution, Range } from "../statistics/distribution.js";
import type { Granularity, QuantParams } from "./quant-params.js";

/** One scale and zero point, and the codes that may be used with them. */
export interface TensorQuantParams extends Range {
  scale: number;
  zeroPoint: number;
}

export interface FitOptions {
  symmetric: boolean;
  powerOfTwo: boolean;
  /** Leaves the format's top bit unused, as `reduce_range` asks. */
  reduced: boolean;
  /** Uses only this many of the format's bits. */
  bits?: number;
}

/** A number format: how real values map to codes and back. `lowering/` writes it as ONNX nodes. */
export interface Format {
  name: string;
  bits: number;
  /** Whether codes are evenly spaced whole numbers, which is what finetuning and integer kernels need. */
  integer: boolean;
  /** Whether it takes a scale from calibration. If not, `<side>_params` have nothing to set. */
  calibrated: boolean;
  /** No runtime computes in this format, so plain float operators reproduce its rounding. */
  simulated: boolean;
  /** The length of the blocks that share a scale, in a format that defines its own. */
  blockSize?: number;
  fit(range: Range, options: FitOptions): TensorQuantParams;
  /** The total squared error of quantizing these values. */
  error(values: Distribution, affine: TensorQuantParams): number;
  encode(tensor: FloatTensor, quantParams: QuantParams): Int32Array;
  decode(codes: Int32Array, dims: readonly number[], quantParams: QuantParams): FloatTensor;
  /** The codes as they are stored in the file. */
  pack(codes: Int32Array, dims: readonly number[]): Tensor;
}

/** This floor keeps scales normal floats, even after two of them are multiplied for a bias. */
const SMALLEST_SCALE = 2 ** -60;

export function usableScale(scale: number, powerOfTwo: boolean): number {
  const positive = Math.max(scale, SMALLEST_SCALE);
  return Math.fround(powerOfTwo ? 2 ** Math.ceil(Math.log2(positive) - 1e-9) : positive);
}

/** Collects the scales and zero points of `count` parts, which all have the same codes. */
export function quantParamsOf(
  count: number,
  fit: (part: number) => TensorQuantParams,
  granularity: Granularity = {},
): QuantParams {
  const { min, max } = fit(0);
  const [scales, zeroPoints] = [new Float32Array(count), new Int32Array(count)];
  for (let part = 0; part < count; part++) {
    const { scale, zeroPoint } = fit(part);
    scales[part] = scale;
    zeroPoints[part] = zeroPoint;
  }
  return { ...granularity, min, max, scales, zeroPoints };
}
