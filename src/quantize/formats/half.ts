import { int } from "../../onnx/attributes.js";
import { fromBFloat16Bits, fromFloat16Bits, toBFloat16Bits, toFloat16Bits } from "../../onnx/half.js";
import { ELEMENT_TYPES, floatTensor } from "../../onnx/tensor.js";
import type { Format } from "./format.js";

const KINDS = {
  float16: { toBits: toFloat16Bits, fromBits: fromFloat16Bits, largest: 65504 },
  bfloat16: { toBits: toBFloat16Bits, fromBits: fromBFloat16Bits, largest: fromBFloat16Bits(0x7f7f) },
};

/** A 16-bit float needs no scale: a Cast there and back rounds to it. Like every other format, it saturates. */
export function halfFormat(type: keyof typeof KINDS): Format {
  const { toBits, fromBits, largest } = KINDS[type];
  const toFloat = { to: int(ELEMENT_TYPES.float32.code) };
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
    writeConstant: (writer, stored) => writer.op("Cast", [stored], toFloat),
    writeActivation(writer, { input, output }) {
      const finite = writer.op("Clip", [input, writer.scalar(-largest), writer.scalar(largest)]);
      writer.op("Cast", [writer.op("Cast", [finite], { to: int(ELEMENT_TYPES[type].code) })], toFloat, output);
    },
  };
}
