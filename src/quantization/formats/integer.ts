import { ELEMENT_TYPES, elementCount, type Tensor } from "../../onnx/tensor.js";
import { roundHalfEven } from "../../util/math.js";
import { magnitude, type Range } from "../statistics/distribution.js";
import { type FitOptions, type Format, type TensorQuantParams, usableScale } from "./format.js";
import { dequantize, quantize } from "./quant-params.js";

type IntegerType = "int4" | "uint4" | "int8" | "uint8" | "int16" | "uint16" | "int32";

/** Maps a range onto the codes, after widening it to hold zero exactly (Jacob et al. 2018). */
function fitInteger(range: Range, codes: Range, { symmetric, powerOfTwo }: FitOptions): TensorQuantParams {
  // A tensor that was all zeros may not be so on other data, so it gets an ordinary range.
  const [low, high] = magnitude(range) > 0 ? [Math.min(range.min, 0), Math.max(range.max, 0)] : [0, 1];
  if (symmetric) {
    const zeroPoint = (codes.min + codes.max + 1) / 2;
    return { ...codes, zeroPoint, scale: usableScale(Math.max(-low, high) / (codes.max - zeroPoint), powerOfTwo) };
  }
  const scale = usableScale((high - low) / (codes.max - codes.min), powerOfTwo);
  return { ...codes, scale, zeroPoint: Math.min(codes.max, codes.min + roundHalfEven(-low / scale)) };
}

function packIntegers(type: IntegerType, codes: Int32Array, dims: readonly number[]): Tensor {
  if (type !== "int4" && type !== "uint4") return { type, dims, data: new ELEMENT_TYPES[type].array(codes) };
  const data = new Uint8Array(Math.ceil(codes.length / 2));
  for (let at = 0; at < codes.length; at++) data[at >> 1] |= (codes[at] & 15) << (4 * (at & 1));
  return { type, dims, data };
}

/** The codes in a stored tensor of up to 16 bits. */
export function unpackIntegers({ type, dims, data }: Tensor): Int32Array {
  if (type !== "int4" && type !== "uint4") return new Int32Array(data as Int8Array);
  const [bytes, sign] = [data as Uint8Array, type === "int4" ? 8 : 0];
  return new Int32Array(elementCount(dims)).map((_, at) => (((bytes[at >> 1] >> (4 * (at & 1))) & 15) ^ sign) - sign);
}

export function integerFormat(type: IntegerType, bits: number): Format {
  const pack = (codes: Int32Array, dims: readonly number[]): Tensor => packIntegers(type, codes, dims);
  return {
    name: type,
    bits,
    integer: true,
    calibrated: true,
    simulated: false,
    fit(range, options) {
      const levels = 2 ** (options.bits ?? (options.reduced ? bits - 1 : bits));
      const min = type.startsWith("u") ? 0 : -levels / 2;
      return fitInteger(range, { min, max: min + levels - 1 }, options);
    },
    error: (values, { scale, zeroPoint, min, max }) =>
      values.roundingError(scale, (min - zeroPoint) * scale, (max - zeroPoint) * scale),
    encode: quantize,
    decode: dequantize,
    pack,
  };
}

/** Codes are signed while they are worked on, and uint32 shifts them only to store them. */
export function integer32Format(type: "int32" | "uint32"): Format {
  const shift = type === "uint32" ? 2 ** 31 : 0;
  return {
    ...integerFormat("int32", 32),
    name: type,
    simulated: true,
    pack(codes, dims) {
      return { type, dims, data: shift ? Uint32Array.from(codes, (code) => code + shift) : codes };
    },
  };
}
