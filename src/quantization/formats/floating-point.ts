// Floating-point formats: float16, bfloat16 and float8.

import {
  floatTensor,
  fromBFloat16Bits,
  fromFloat16Bits,
  type Tensor,
  toBFloat16Bits,
  toFloat16Bits,
} from "../../onnx/tensor.js";
import { roundHalfEven } from "../../util/math.js";
import { magnitude } from "../statistics/distribution.js";
import { type Format, usableScale } from "./format.js";
import { scaleIndices } from "./quant-params.js";

const KINDS = {
  float16: { toBits: toFloat16Bits, fromBits: fromFloat16Bits, largest: 65504 },
  bfloat16: { toBits: toBFloat16Bits, fromBits: fromBFloat16Bits, largest: fromBFloat16Bits(0x7f7f) },
};

/** A 16-bit float needs no scale. Like every other format, it saturates at its largest value. */
export function halfFormat(type: keyof typeof KINDS): Format {
  const { toBits, fromBits, largest } = KINDS[type];

  const saturated = (value: number): number => Math.max(-largest, Math.min(value, largest));
  return {
    name: type,
    bits: 16,
    integer: false,
    calibrated: false,
    simulated: false,
    fit: () => ({ scale: 1, zeroPoint: 0, min: -largest, max: largest }),
    error: (values) => values.sum((value) => (value - fromBits(toBits(saturated(value)))) ** 2),
    encode: ({ data }) => Int32Array.from(data, (value) => toBits(saturated(value))),
    decode: (codes, dims) => floatTensor(Float32Array.from(codes, fromBits), dims),
    pack: (codes, dims) => ({ type, dims, data: new Uint16Array(codes) }),
  };
}

// E4M3FN (Micikevicius et al. 2022): 4 exponent bits with a bias of 7, 3 mantissa bits, no infinities.
const LARGEST = 448;
const LARGEST_CODE = 0x7e;
const SIGN = 0x80;

/** Rounds to the nearest float8, with ties to even, and saturates. */
function toCode(value: number): number {
  const size = Math.min(Math.abs(value), LARGEST);
  const exponent = Math.max(-6, Math.floor(Math.log2(size)));
  // A mantissa that rounds up to 16 carries into the exponent by itself.
  const code = (exponent + 6) * 8 + roundHalfEven(size * 2 ** (3 - exponent));
  return value < 0 || Object.is(value, -0) ? code + SIGN : code;
}

/** Every float8 value from zero up, in the order of the codes. */
export const FLOAT8_VALUES = Float32Array.from({ length: LARGEST_CODE + 1 }, (_, code) =>
  code < 8 ? code * 2 ** -9 : (8 + (code & 7)) * 2 ** ((code >> 3) - 10),
);

const fromCode = (code: number): number => (code < SIGN ? FLOAT8_VALUES[code] : -FLOAT8_VALUES[code - SIGN]);

function pack(codes: Int32Array, dims: readonly number[]): Tensor {
  return { type: "float8e4m3fn", dims, data: new Uint8Array(codes) };
}

export const float8Format: Format = {
  name: "float8",
  bits: 8,
  integer: false,
  calibrated: true,
  simulated: false,
  fit(range, { powerOfTwo }) {
    const scale = usableScale((magnitude(range) || 1) / LARGEST, powerOfTwo);
    return { scale, zeroPoint: 0, min: -LARGEST, max: LARGEST };
  },
  error: (values, { scale }) => values.sum((value) => (value - fromCode(toCode(value / scale)) * scale) ** 2),
  encode: ({ data, dims }, quantParams) =>
    scaleIndices(dims, quantParams).map((part, at) => toCode(Math.fround(data[at] / quantParams.scales[part]))),
  decode(codes, dims, quantParams) {
    const values = Float32Array.from(
      scaleIndices(dims, quantParams),
      (part, at) => fromCode(codes[at]) * quantParams.scales[part],
    );
    return floatTensor(values, dims);
  },
  pack,
};
