import { int, type Node } from "../../onnx/graph.js";
import type { GraphWriter } from "../../onnx/graph-writer.js";
import { floatTensor } from "../../onnx/tensor.js";
import { roundHalfEven } from "../../util/math.js";
import { FORMATS } from "../formats/formats.js";
import { scaleDims } from "../formats/quant-params.js";
import type { ConstantPlan } from "../planning/constants.js";

const INT32_MAX = 2 ** 31 - 1;

export function writeWeight(writer: GraphWriter, { weight }: ConstantPlan, name?: string): string {
  const { dataType, stored, quantParams } = weight;
  return FORMATS[dataType].writeConstant(writer, writer.constant(stored, name), stored.dims, quantParams);
}

/** An int32 bias counts steps of input scale × weight scale, so that the kernel can add it to its sum directly. */
export function writeBias(
  writer: GraphWriter,
  plan: ConstantPlan,
  bias: Float32Array,
  { compact, row }: { compact: boolean; row: boolean },
): string {
  const dims = row ? [1, bias.length] : [bias.length];
  const { inputScale, layer, weight } = plan;
  if (inputScale === undefined) return writer.constant(floatTensor(bias, dims));
  const weightScales = weight.quantParams.scales;
  const perChannel = weight.quantParams.axis !== undefined;
  const scales = bias.map((_, channel) => inputScale * weightScales[channel % weightScales.length]);
  const data = Int32Array.from(bias, (value, channel) =>
    Math.max(-INT32_MAX, Math.min(roundHalfEven(value / scales[channel]), INT32_MAX)),
  );
  // The runtime multiplies the two once, when it loads the model.
  const derived = compact && perChannel && weightScales.length === layer?.outputChannels;
  const scale = derived
    ? writer.op("Mul", [writer.scalar(inputScale), writer.constant(floatTensor(weightScales))])
    : writer.constant(perChannel ? floatTensor(scales) : floatTensor([scales[0]], []));
  const stored = writer.constant({ type: "int32", dims, data });
  return writer.op("DequantizeLinear", [stored, scale], perChannel ? { axis: int(dims.length - 1) } : {});
}

/** Whether Gather can pick rows while they are still codes. It has no kernel for 4-bit or 8-bit float types. */
export function gathersCodes({ weight }: ConstantPlan): boolean {
  const { integer, bits } = FORMATS[weight.dataType];
  return integer && (bits === 8 || bits === 16) && weight.quantParams.groupSize === undefined;
}

/** Looks rows up first and converts only those: converting a whole vocabulary on every run would be slow. */
export function writeLookup(writer: GraphWriter, node: Node, { weight }: ConstantPlan, name?: string): void {
  const { dataType, stored, quantParams } = weight;
  const [indices, output] = [node.inputs[1], node.outputs[0]];
  const rows = writer.freshName();
  writer.add({ ...node, inputs: [writer.constant(stored, name), indices], outputs: [rows] });
  if (scaleDims(stored.dims, quantParams).length === 0) {
    const zeroPoint = writer.constant(FORMATS[dataType].pack(quantParams.zeroPoints, []));
    writer.op("DequantizeLinear", [rows, writer.scalar(quantParams.scales[0]), zeroPoint], {}, output);
    return;
  }
  const perRow = (values: ArrayLike<number>): string =>
    writer.op("Gather", [writer.constant(floatTensor(values, [values.length, 1])), indices]);
  const codes = writer.op("DequantizeLinear", [rows, writer.scalar(1)]);
  const centred = quantParams.zeroPoints.some(Boolean)
    ? writer.op("Sub", [codes, perRow(quantParams.zeroPoints)])
    : codes;
  writer.op("Mul", [centred, perRow(quantParams.scales)], {}, output);
}
