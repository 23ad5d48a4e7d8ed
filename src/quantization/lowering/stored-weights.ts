// How a weight's codes and scales lie in the file. Whatever unpacks them depends on constants alone, so the runtime
// computes it once as it loads the model, and then picks its kernel as if the unpacked tensor had been stored.

import { int, ints } from "../../onnx/graph.js";
import type { GraphWriter } from "../../onnx/graph-writer.js";
import type { ElementType, Tensor } from "../../onnx/tensor.js";
import { ELEMENT_TYPES, floatTensor, int64Tensor, toFloat16Array } from "../../onnx/tensor.js";
import { FORMATS } from "../formats/formats.js";
import type { QuantParams } from "../formats/quant-params.js";
import { scaleDims } from "../formats/quant-params.js";
import type { QuantizedWeight } from "../planning/weights.js";

export const TO_FLOAT = { to: int(ELEMENT_TYPES.float32.code) };

/** Some bits of every code: `width` of them, from bit `shift` up. */
interface Plane {
  width: number;
  shift: number;
}

/** A code of b bits is split into planes of these widths, lowest bits first. Each packs evenly into bytes. */
const PLANE_WIDTHS = [4, 2, 1];

/** Packs a plane of neighbouring codes into each byte, the first lowest, as ONNX does for 4-bit types. */
function packPlane(codes: Int8Array | Uint8Array, { width, shift }: Plane, length: number): Uint8Array {
  const data = new Uint8Array(Math.ceil((length * width) / 8));
  const mask = (1 << width) - 1;
  // Four codes are read as one word, and one product moves their fields side by side into its top bits.
  const words = new Int32Array(codes.buffer, codes.byteOffset & ~3, codes.byteOffset % 4 ? 0 : codes.length >> 2);
  const [masks, mover] = [mask * 0x01010101, width === 1 ? 0x01020408 : 0x01041040];
  for (let at = 0; at < words.length; at++) {
    const fields = (words[at] >> shift) & masks;
    if (width === 4) {
      const pairs = fields | (fields >> 4);
      data[2 * at] = pairs;
      data[2 * at + 1] = pairs >> 16;
    } else if (width === 2) data[at] = Math.imul(fields, mover) >>> 24;
    else data[at >> 1] |= (Math.imul(fields, mover) >>> 24) << (4 * (at & 1));
  }
  for (let at = 4 * words.length, bit = at * width; at < codes.length; at++, bit += width) {
    data[bit >>> 3] |= ((codes[at] >> shift) & mask) << (bit & 7);
  }
  return data;
}

/**
 * Writes a table of what each of the 256 bytes of a plane adds to its codes: [256, 4] for two bits, and [256, 2, 4] for
 * one. The top plane of signed codes is in two's complement. The runtime computes the table, to keep small files small.
 */
function writeByteTable(writer: GraphWriter, { width, shift }: Plane, signed: boolean, type: ElementType): string {
  const numbers = (values: number[], dims: number[] = []): string => writer.constant(int64Tensor(values, dims));
  const list = (...values: number[]): string => numbers(values, [values.length]);
  const bytes = writer.op("Range", [numbers([0]), numbers([256]), numbers([1])]);
  const places = Array.from({ length: 8 / width }, (_, field) => 1 << (field * width));
  const fields = writer.op("Div", [writer.op("Reshape", [bytes, list(256, 1)]), list(...places)]);
  const values = Array.from({ length: 1 << width }, (_, field) =>
    signed && field >= 1 << (width - 1) ? (field - (1 << width)) << shift : field << shift,
  );
  const looked = writer.op("Gather", [list(...values), writer.op("Mod", [fields, numbers([1 << width])])]);
  const table = writer.op("Cast", [looked], { to: int(ELEMENT_TYPES[type].code) });
  return width === 1 ? writer.op("Reshape", [table, list(256, 2, 4)]) : table;
}

/**
 * Stores 8-bit codes that use only `bits` bits, and returns the name of the unpacked tensor. The runtime holds every
 * intermediate tensor until it has folded them all, so there are as few as can be. Each plane unpacks to [n / 8, 2, 4].
 */
function writePacked(writer: GraphWriter, { type, dims, data }: Tensor, bits: number): string {
  const codes = data as Int8Array | Uint8Array;
  const list = (...values: number[]): string => writer.constant(int64Tensor(values));
  const cast = (tensor: Tensor, to: ElementType): string =>
    writer.op("Cast", [writer.constant(tensor)], { to: int(ELEMENT_TYPES[to].code) });
  if (bits === 4) {
    const nibbles = packPlane(codes, { width: 4, shift: 0 }, codes.length);
    return cast({ type: type === "int8" ? "int4" : "uint4", dims, data: nibbles }, type);
  }
  const eighths = Math.ceil(codes.length / 8);
  const parts = PLANE_WIDTHS.filter((width) => bits & width).map((width) => {
    const plane = { width, shift: bits & -(2 * width) };
    const packed = packPlane(codes, plane, 8 * eighths);
    if (width === 4) return cast({ type: "uint4", dims: [eighths, 2, 4], data: packed }, type);
    const signed = type === "int8" && plane.shift + width === bits;
    const table = writer.once(`${type} ${bits} ${width}`, () => writeByteTable(writer, plane, signed, type));
    const bytes = cast({ type: "uint8", dims: width === 2 ? [eighths, 2] : [eighths], data: packed }, "int32");
    return writer.op("Gather", [table, bytes]);
  });
  let sum = parts.reduce((total, part) => writer.op("Add", [total, part]));
  if (8 * eighths > codes.length) {
    sum = writer.op("Slice", [writer.op("Reshape", [sum, list(-1)]), list(0), list(codes.length)]);
  }
  return writer.op("Reshape", [sum, list(...dims)]);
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
