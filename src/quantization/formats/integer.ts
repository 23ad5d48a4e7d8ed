import { int } from "../../onnx/graph.js";
import type { GraphWriter } from "../../onnx/graph-writer.js";
import { ELEMENT_TYPES, floatTensor, type Tensor } from "../../onnx/tensor.js";
import { roundHalfEven } from "../../util/math.js";
import { magnitude, type Range } from "../statistics/distribution.js";
import { type ActivationSite, type FitOptions, type Format, type TensorQuantParams, usableScale } from "./format.js";
import { dequantize, type QuantParams, quantize, scaleDims } from "./quant-params.js";

type IntegerType = "int4" | "uint4" | "int8" | "uint8" | "int16" | "uint16" | "int32";

/** Maps a range, widened to hold zero exactly, onto the codes (Jacob et al. 2018). */
function fitInteger(range: Range, codes: Range, { symmetric, powerOfTwo }: FitOptions): TensorQuantParams {
  // A tensor that was all zeros may not stay so on other data: give it an ordinary range.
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

export function writeDequantize(
  writer: GraphWriter,
  stored: string,
  dims: readonly number[],
  quantParams: QuantParams,
  zeroPoints?: Tensor,
): string {
  const scales = writer.constant(floatTensor(quantParams.scales, scaleDims(dims, quantParams)));
  return writer.op("DequantizeLinear", [stored, scales, ...(zeroPoints ? [writer.constant(zeroPoints)] : [])], {
    ...(quantParams.axis !== undefined && { axis: int(quantParams.axis) }),
    ...(quantParams.groupSize !== undefined && { block_size: int(quantParams.groupSize) }),
  });
}

export function writeQdqPair(writer: GraphWriter, { input, output, affine }: ActivationSite, zeroPoint: Tensor): void {
  const parameters = [writer.scalar(affine.scale), writer.constant(zeroPoint)];
  const pair = (from: string, to?: string): string =>
    writer.op("DequantizeLinear", [writer.op("QuantizeLinear", [from, ...parameters]), ...parameters], {}, to);
  // ONNX Runtime would fuse a 4-bit or float8 pair into kernels that lack the type, and drop the Relu before it.
  if (/^u?int(8|16)$/.test(zeroPoint.type)) pair(input, output);
  else writer.fusionBarrier(pair(writer.fusionBarrier(input)), output);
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
      const levels = 2 ** (options.reduced ? bits - 1 : bits);
      const min = type.startsWith("u") ? 0 : -levels / 2;
      return fitInteger(range, { min, max: min + levels - 1 }, options);
    },
    error: (values, { scale, zeroPoint, min, max }) =>
      values.roundingError(scale, (min - zeroPoint) * scale, (max - zeroPoint) * scale),
    encode: quantize,
    decode: dequantize,
    pack,
    writeConstant(writer, stored, dims, quantParams) {
      // Zero is the default, but the 8-bit kernels want a zero point for every scale.
      const needed =
        (bits === 8 && quantParams.groupSize === undefined) || quantParams.zeroPoints.some((point) => point !== 0);
      return writeDequantize(
        writer,
        stored,
        dims,
        quantParams,
        needed ? pack(quantParams.zeroPoints, scaleDims(dims, quantParams)) : undefined,
      );
    },
    writeActivation: (writer, site) => writeQdqPair(writer, site, pack(Int32Array.of(site.affine.zeroPoint), [])),
  };
}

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
