// How each number format is written in standard ONNX operators: Q/DQ where the standard has the type, Cast for 16-bit
// floats, and plain arithmetic that simulates the rest.

import { int, ints } from "../../onnx/graph.js";
import type { GraphWriter } from "../../onnx/graph-writer.js";
import { ELEMENT_TYPES, floatTensor, int64Tensor } from "../../onnx/tensor.js";
import { BFP_BLOCK, BFP_LARGEST_CODE, BFP_STEP } from "../formats/block-float.js";
import { type Format, type TensorQuantParams, usableScale } from "../formats/format.js";
import { type DataType, FORMATS } from "../formats/formats.js";
import { type QuantParams, scaleDims } from "../formats/quant-params.js";
import { TO_FLOAT, writeScales } from "./stored-weights.js";

/** An activation to round, with the name that the rounded tensor is to get. */
interface ActivationSite {
  input: string;
  output: string;
  affine: TensorQuantParams;
  rank: number;
  channelAxis: number;
}

interface Encoding {
  /** Writes the nodes that turn a stored constant back into floats, and returns their output. */
  writeConstant(writer: GraphWriter, stored: string, dims: readonly number[], quantParams: QuantParams): string;
  /** Writes the nodes that round an activation to the format and back. */
  writeActivation(writer: GraphWriter, site: ActivationSite): void;
}

function qdqEncoding({ integer, bits, pack }: Format): Encoding {
  return {
    writeConstant(writer, stored, dims, quantParams) {
      const { axis, groupSize, zeroPoints } = quantParams;
      const shape = scaleDims(dims, quantParams);
      const inputs = [stored, writeScales(writer, quantParams, shape)];
      // The zero point defaults to 0, but the 8-bit kernels want one for every scale.
      const kernelWantsIt = bits === 8 && groupSize === undefined;
      if (integer && (kernelWantsIt || zeroPoints.some(Boolean))) inputs.push(writer.constant(pack(zeroPoints, shape)));
      return writer.op("DequantizeLinear", inputs, {
        ...(axis !== undefined && { axis: int(axis) }),
        ...(groupSize !== undefined && { block_size: int(groupSize) }),
      });
    },
    writeActivation(writer, { input, output, affine }) {
      const parameters = [writer.scalar(affine.scale), writer.constant(pack(Int32Array.of(affine.zeroPoint), []))];
      const pair = (from: string, to?: string): string =>
        writer.op("DequantizeLinear", [writer.op("QuantizeLinear", [from, ...parameters]), ...parameters], {}, to);
      // ONNX Runtime would fuse a 4-bit or float8 pair into kernels that lack the type, and drop the Relu before it.
      if (integer && bits >= 8) pair(input, output);
      else writer.fusionBarrier(pair(writer.fusionBarrier(input)), output);
    },
  };
}

function castEncoding(type: "float16" | "bfloat16"): Encoding {
  return {
    writeConstant: (writer, stored) => writer.op("Cast", [stored], TO_FLOAT),
    writeActivation(writer, { input, output, affine: { min, max } }) {
      const finite = writer.op("Clip", [input, writer.scalar(min), writer.scalar(max)]);
      writer.op("Cast", [writer.op("Cast", [finite], { to: int(ELEMENT_TYPES[type].code) })], TO_FLOAT, output);
    },
  };
}

/** QuantizeLinear has no 32-bit output. `shift` is what was added to the codes to store them as unsigned. */
function integer32Encoding(shift: number): Encoding {
  return {
    writeConstant(writer, stored, dims, { axis, scales, zeroPoints }) {
      const shape = axis === undefined ? [] : dims.map((size, index) => (index === axis ? size : 1));
      const offsets = Float32Array.from(zeroPoints, (point) => point + shift);
      const codes = writer.op("Cast", [stored], TO_FLOAT);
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

/** Rounds each row of `blocks` [n, BFP_BLOCK] to BFP16. */
function writeBlockRounding(writer: GraphWriter, blocks: string): string {
  const { op, scalar } = { op: writer.op.bind(writer), scalar: writer.scalar.bind(writer) };
  const largest = op("ReduceMax", [op("Abs", [blocks]), writer.constant(int64Tensor([1]))]);
  const positive = op("Max", [largest, scalar(usableScale(0, true) / BFP_STEP)]);
  // Log is not exact, so take the nearest power of two and halve it where it overshoots.
  const nearest = op("Pow", [scalar(2), op("Round", [op("Mul", [op("Log", [positive]), scalar(Math.LOG2E)])])]);
  const overshoots = op("Cast", [op("Greater", [nearest, positive])], TO_FLOAT);
  const step = op("Mul", [nearest, op("Sub", [scalar(BFP_STEP), op("Mul", [overshoots, scalar(BFP_STEP / 2)])])]);
  const codes = op("Clip", [
    op("Round", [op("Div", [blocks, step])]),
    scalar(-BFP_LARGEST_CODE),
    scalar(BFP_LARGEST_CODE),
  ]);
  return op("Mul", [codes, step]);
}

/** BFP16 activations find the exponent of each block as the model runs. */
function writeBlockFloat(writer: GraphWriter, { input, output, rank, channelAxis }: ActivationSite): void {
  const list = (...values: number[]): string => writer.constant(int64Tensor(values));
  const axes = Array.from({ length: Math.max(rank, 1) }, (_, axis) => axis);
  const swap = { perm: ints(axes.with(channelAxis, axes.length - 1).with(-1, channelAxis)) };
  const tensor = rank === 0 ? writer.op("Reshape", [input, list(1)]) : input;
  const channelsLast = writer.op("Transpose", [tensor], swap);
  const channels = writer.op("Shape", [channelsLast], { start: int(-1) });
  const missing = writer.op("Mod", [writer.op("Neg", [channels]), list(BFP_BLOCK)]);
  const pads = writer.op("Concat", [list(0), missing], { axis: int(0) });
  const padded = writer.op("Pad", [channelsLast, pads, "", list(-1)]);
  const rounded = writeBlockRounding(writer, writer.op("Reshape", [padded, list(-1, BFP_BLOCK)]));
  const shaped = writer.op("Reshape", [rounded, writer.op("Shape", [padded])]);
  const restored = writer.op("Transpose", [writer.op("Slice", [shaped, list(0), channels, list(-1)])], swap);
  writer.op("Reshape", [restored, writer.op("Shape", [input])], {}, output);
}

const NOT_QDQ: Partial<Record<DataType, Encoding>> = {
  Float16: castEncoding("float16"),
  BFloat16: castEncoding("bfloat16"),
  Int32: integer32Encoding(0),
  UInt32: integer32Encoding(2 ** 31),
  BFP16: { ...qdqEncoding(FORMATS.BFP16), writeActivation: writeBlockFloat },
};

export function encodingOf(dataType: DataType): Encoding {
  return NOT_QDQ[dataType] ?? qdqEncoding(FORMATS[dataType]);
}
