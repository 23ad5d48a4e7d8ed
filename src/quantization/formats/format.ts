import type { GraphWriter } from "../../onnx/graph-writer.js";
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
  /** Use one bit fewer. */
  reduced: boolean;
}

export interface ActivationSite {
  input: string;
  output: string;
  affine: TensorQuantParams;
  rank: number;
  channelAxis: number;
}

/** A number format: how real values map to it, and the standard operators that say so in a graph. */
export interface Format {
  name: string;
  bits: number;
  /** Whether codes are evenly spaced whole numbers, which is what finetuning and integer kernels need. */
  integer: boolean;
  /** Whether it takes a scale from calibration. If not, `<side>_params` have nothing to set. */
  calibrated: boolean;
  /** No runtime computes in it: plain float operators reproduce its rounding. */
  simulated: boolean;
  /** For a format that brings its own blocks: their length. */
  blockSize?: number;
  fit(range: Range, options: FitOptions): TensorQuantParams;
  error(values: Distribution, affine: TensorQuantParams): number;
  encode(tensor: FloatTensor, quantParams: QuantParams): Int32Array;
  decode(codes: Int32Array, dims: readonly number[], quantParams: QuantParams): FloatTensor;
  /** The codes as they are stored in the file. */
  pack(codes: Int32Array, dims: readonly number[]): Tensor;
  /** Writes the nodes that turn a stored constant back into floats, and returns their output. */
  writeConstant(writer: GraphWriter, stored: string, dims: readonly number[], quantParams: QuantParams): string;
  /** Writes the nodes that round an activation to the format and back. */
  writeActivation(writer: GraphWriter, site: ActivationSite): void;
}

/** Scales stay normal floats, even after a bias multiplies two of them. */
const SMALLEST_SCALE = 2 ** -60;

export function usableScale(scale: number, powerOfTwo: boolean): number {
  const positive = Math.max(scale, SMALLEST_SCALE);
  return Math.fround(powerOfTwo ? 2 ** Math.ceil(Math.log2(positive) - 1e-9) : positive);
}

export function quantParamsOf(affines: readonly TensorQuantParams[], partition: Granularity = {}): QuantParams {
  return {
    ...partition,
    min: affines[0].min,
    max: affines[0].max,
    scales: Float32Array.from(affines, ({ scale }) => scale),
    zeroPoints: Int32Array.from(affines, ({ zeroPoint }) => zeroPoint),
  };
}
