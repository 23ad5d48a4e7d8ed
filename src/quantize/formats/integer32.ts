import { int } from "../../onnx/attributes.js";
import { ELEMENT_TYPES, floatTensor } from "../../onnx/tensor.js";
import type { Format } from "./format.js";
import { integerFormat } from "./integer.js";

/**
 * QuantizeLinear has no 32-bit output, so plain operators stand in for it. Codes are signed while we work on them,
 * and uint32 shifts them only to store them.
 */
export function integer32Format(type: "int32" | "uint32"): Format {
  const shift = type === "uint32" ? 2 ** 31 : 0;
  return {
    ...integerFormat("int32", 32),
    name: type,
    simulated: true,
    pack(codes, dims) {
      return { type, dims, data: shift ? Uint32Array.from(codes, (code) => code + shift) : codes };
    },
    writeConstant(writer, stored, dims, { axis, scales, zeroPoints }) {
      const shape = axis === undefined ? [] : dims.map((size, index) => (index === axis ? size : 1));
      const offsets = Float32Array.from(zeroPoints, (point) => point + shift);
      const codes = writer.op("Cast", [stored], { to: int(ELEMENT_TYPES.float32.code) });
      const centred = writer.op("Sub", [codes, writer.constant(floatTensor(offsets, shape))]);
      return writer.op("Mul", [centred, writer.constant(floatTensor(scales, shape))]);
    },
    writeActivation(writer, { input, output, affine: { scale, zeroPoint, min, max } }) {
      const steps = writer.op("Round", [writer.op("Div", [input, writer.scalar(scale)])]);
      const clipped = writer.op("Clip", [steps, writer.scalar(min - zeroPoint), writer.scalar(max - zeroPoint)]);
      writer.op("Mul", [clipped, writer.scalar(scale)], {}, output);
    },
  };
}
