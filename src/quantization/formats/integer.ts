import { ELEMENT_TYPES, elementCount, type Tensor, tensorFromBytes } from "../../onnx/tensor.js";
import { roundHalfEven } from "../../util/math.js";
import { magnitude, type Range } from "../statistics/distribution.js";
import { type FitOptions, type Format, type TensorQuantParams, usableScale } from "./format.js";
import { dequantize, quantize } from "./quant-params.js";

export type ByteType = "int4" | "uint4" | "int8" | "uint8";
type IntegerType = ByteType | "int16" | "uint16" | "int32";

/** The number of codes, by bits. A power is slow to compute for each of millions of groups. */
const LEVELS = Array.from({ length: 33 }, (_, bits) => 2 ** bits);

/** Maps a range onto the codes, after widening it to hold zero exactly (Jacob et al. 2018). */
function fitInteger(range: Range, min: number, max: number, { symmetric, powerOfTwo }: FitOptions): TensorQuantParams {
  // A tensor that was all zeros may not be so on other data, so it gets an ordinary range.
  const hasValues = magnitude(range) > 0;
  const low = hasValues ? Math.min(range.min, 0) : 0;
  const high = hasValues ? Math.max(range.max, 0) : 1;
  if (symmetric) {
    const zeroPoint = (min + max + 1) / 2;
    return { min, max, scale: usableScale(Math.max(-low, high) / (max - zeroPoint), powerOfTwo), zeroPoint };
  }
  const scale = usableScale((high - low) / (max - min), powerOfTwo);
  return { min, max, scale, zeroPoint: Math.min(max, min + roundHalfEven(-low / scale)) };
}

function packNibbles(codes: Int32Array | Uint8Array): Uint8Array {
  const data = new Uint8Array(Math.ceil(codes.length / 2));
  for (let at = 0; at < codes.length >> 1; at++) data[at] = (codes[2 * at] & 15) | (codes[2 * at + 1] << 4);
  if (codes.length % 2) data[data.length - 1] = codes[codes.length - 1] & 15;
  return data;
}

function packIntegers(type: IntegerType, codes: Int32Array, dims: readonly number[]): Tensor {
  return { type, dims, data: type.endsWith("int4") ? packNibbles(codes) : new ELEMENT_TYPES[type].array(codes) };
}

/** Stores codes that are given by the low byte of each. */
export function fromLowBytes(type: ByteType, bytes: Uint8Array, dims: readonly number[]): Tensor {
  return tensorFromBytes(type, dims, type.endsWith("int4") ? packNibbles(bytes) : bytes);
}

/** The codes in a stored tensor of up to 16 bits. */
export function unpackIntegers({ type, dims, data }: Tensor): Int32Array {
  if (type !== "int4" && type !== "uint4") return new Int32Array(data as Int8Array);
  const [bytes, sign] = [data as Uint8Array, type === "int4" ? 8 : 0];
  return new Int32Array(elementCount(dims)).map((_, at) => (((bytes[at >> 1] >> (4 * (at & 1))) & 15) ^ sign) - sign);
}

export function integerFormat(type: IntegerType, bits: number): Format {
  const pack = (codes: Int32Array, dims: readonly number[]): Tensor => packIntegers(type, codes, dims);
  const unsigned = type.startsWith("u");
  return {
    name: type,
    bits,
    integer: true,
    calibrated: true,
    simulated: false,
    fit(range, options) {
      const levels = LEVELS[options.bits ?? (options.reduced ? bits - 1 : bits)];
      const min = unsigned ? 0 : -levels / 2;
      return fitInteger(range, min, min + levels - 1, options);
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
