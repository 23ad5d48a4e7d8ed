// How a weight's codes and scales lie in the file. Whatever unpacks them depends on constants alone, so the runtime
// computes it once as it loads the model, and then picks its kernel as if the unpacked tensor had been stored.

import { int, ints, text } from "../../onnx/graph.js";
import type { GraphWriter } from "../../onnx/graph-writer.js";
import type { Tensor } from "../../onnx/tensor.js";
import { ELEMENT_TYPES, floatTensor, int64Tensor, toFloat16Array } from "../../onnx/tensor.js";
import { FORMATS } from "../formats/formats.js";
import type { QuantParams } from "../formats/quant-params.js";
import { scaleDims } from "../formats/quant-params.js";
import type { QuantizedWeight } from "../planning/weights.js";

export const TO_FLOAT = { to: int(ELEMENT_TYPES.float32.code) };

/** A code of b bits is split into planes of these widths, each of which packs evenly into bytes. */
const PLANE_WIDTHS = [4, 2, 1];

/** `width` bits of each code, from bit `shift` up. Field f of byte i belongs to code f · length + i. */
function packPlane(
  codes: Int8Array | Uint8Array,
  offset: number,
  shift: number,
  width: number,
  length: number,
): Tensor {
  const data = new Uint8Array(length);
  const mask = (1 << width) - 1;
  for (let start = 0, position = 0; start < codes.length; start += length, position += width) {
    const count = Math.min(length, codes.length - start);
    for (let at = 0; at < count; at++) data[at] |= (((codes[start + at] + offset) >> shift) & mask) << position;
  }
  return { type: "uint8", dims: [length], data };
}

/** Stores 8-bit codes that use only `bits` bits, and returns the name of the unpacked tensor. */
function writePacked(writer: GraphWriter, { type, dims, data }: Tensor, bits: number): string {
  const bytes = (values: number[], shape: number[] = []): string =>
    writer.constant({ type: "uint8", dims: shape, data: Uint8Array.from(values) });
  const list = (...values: number[]): string => writer.constant(int64Tensor(values));
  const offset = type === "int8" ? 1 << (bits - 1) : 0;
  const padded = Math.ceil(data.length / 8) * 8;
  let [codes, shift] = ["", bits];
  for (const width of PLANE_WIDTHS.filter((each) => bits & each)) {
    shift -= width;
    const fields = 8 / width;
    const plane = writer.constant(packPlane(data as Int8Array, offset, shift, width, padded / fields));
    const positions = bytes(
      Array.from({ length: fields }, (_, field) => field * width),
      [fields, 1],
    );
    const shifted = writer.op("BitShift", [plane, positions], { direction: text("RIGHT") });
    const part = writer.op("Reshape", [writer.op("BitwiseAnd", [shifted, bytes([(1 << width) - 1])]), list(-1)]);
    codes = codes
      ? writer.op("BitwiseOr", [writer.op("BitShift", [codes, bytes([width])], { direction: text("LEFT") }), part])
      : part;
  }
  if (padded > data.length) codes = writer.op("Slice", [codes, list(0), list(data.length)]);
  const shaped = writer.op("Reshape", [codes, list(...dims)]);
  if (!offset) return shaped;
  const signed = writer.op("Cast", [shaped], { to: int(ELEMENT_TYPES.int8.code) });
  return writer.op("Sub", [signed, writer.constant({ type, dims: [], data: Int8Array.of(offset) })]);
}

/** Returns the name of the weight's codes. `name` is the one to store them under, if they are stored as they are. */
export function writeCodes(writer: GraphWriter, { stored, bits }: QuantizedWeight, name?: string): string {
  return bits ? writer.once(stored, () => writePacked(writer, stored, bits)) : writer.constant(stored, name);
}

/** Returns the name of the float32 scales, in the given shape. */
export function writeScales(writer: GraphWriter, { scales, halfScales }: QuantParams, dims: readonly number[]): string {
  if (!halfScales) return writer.constant(floatTensor(scales, dims));
  return writer.op("Cast", [writer.constant({ type: "float16", dims, data: toFloat16Array(scales) })], TO_FLOAT);
}

/** Returns the names of a weight's scales and of its zero points, unless those are all 0. A tied table shares them. */
export function writeQuantParams(
  writer: GraphWriter,
  { dataType, stored, quantParams }: QuantizedWeight,
): { scales: string; zeroPoints?: string } {
  const shape = scaleDims(stored.dims, quantParams);
  return writer.once(quantParams, () => ({
    scales: writeScales(writer, quantParams, shape),
    zeroPoints: quantParams.zeroPoints.some(Boolean)
      ? writer.constant(FORMATS[dataType].pack(quantParams.zeroPoints, shape))
      : undefined,
  }));
}

/** Swaps the axes of a constant matrix. */
export function writeTransposed(writer: GraphWriter, matrix: string): string {
  return writer.op("Transpose", [matrix], { perm: ints([1, 0]) });
}
