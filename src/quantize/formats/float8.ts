import { floatTensor, type Tensor } from "../../onnx/tensor.js";
import { roundHalfEven, scaleIndices } from "../grid.js";
import { magnitude } from "../statistics/distribution.js";
import { type Format, usableScale } from "./format.js";
import { writeDequantize, writeQdqPair } from "./integer.js";

// E4M3FN (Micikevicius et al. 2022): 4 exponent bits with a bias of 7, 3 mantissa bits, no infinities.
const LARGEST = 448;
const LARGEST_CODE = 0x7e;
const SIGN = 0x80;

/** Ties to even, saturating. */
function toCode(value: number): number {
  const size = Math.min(Math.abs(value), LARGEST);
  const exponent = Math.max(-6, Math.floor(Math.log2(size)));
  // A mantissa that rounds up to 16 carries into the exponent by itself.
  const code = (exponent + 6) * 8 + roundHalfEven(size * 2 ** (3 - exponent));
  return value < 0 || Object.is(value, -0) ? code + SIGN : code;
}

/** Every value from zero up. */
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
  encode: ({ data, dims }, grid) =>
    scaleIndices(dims, grid).map((part, at) => toCode(Math.fround(data[at] / grid.scales[part]))),
  decode(codes, dims, grid) {
    const values = Float32Array.from(scaleIndices(dims, grid), (part, at) => fromCode(codes[at]) * grid.scales[part]);
    return floatTensor(values, dims);
  },
  pack,
  writeConstant: writeDequantize,
  writeActivation: (writer, site) => writeQdqPair(writer, site, pack(Int32Array.of(0), [])),
};
