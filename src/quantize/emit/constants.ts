import { int } from "../../onnx/attributes.js";
import type { Node } from "../../onnx/graph.js";
import { floatTensor } from "../../onnx/tensor.js";
import type { ConstantPlan } from "../constants.js";
import { FORMATS } from "../formats/formats.js";
import { roundHalfEven, scaleDims } from "../grid.js";
import type { GraphWriter } from "./writer.js";

const INT32_MAX = 2 ** 31 - 1;

export function writeWeight(writer: GraphWriter, { weight }: ConstantPlan, name?: string): string {
  const { dataType, stored, grid } = weight;
  return FORMATS[dataType].writeConstant(writer, writer.constant(stored, name), stored.dims, grid);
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
  const weightScales = weight.grid.scales;
  const perChannel = weight.grid.axis !== undefined;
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
  return integer && (bits === 8 || bits === 16) && weight.grid.groupSize === undefined;
}

/** Looks rows up first and converts only those: converting a whole vocabulary on every run would be slow. */
export function writeLookup(writer: GraphWriter, node: Node, { weight }: ConstantPlan, name?: string): void {
  const { dataType, stored, grid } = weight;
  const [indices, output] = [node.inputs[1], node.outputs[0]];
  const rows = writer.freshName();
  writer.add({ ...node, inputs: [writer.constant(stored, name), indices], outputs: [rows] });
  if (scaleDims(stored.dims, grid).length === 0) {
    const zeroPoint = writer.constant(FORMATS[dataType].pack(grid.zeroPoints, []));
    writer.op("DequantizeLinear", [rows, writer.scalar(grid.scales[0]), zeroPoint], {}, output);
    return;
  }
  const perRow = (values: ArrayLike<number>): string =>
    writer.op("Gather", [writer.constant(floatTensor(values, [values.length, 1])), indices]);
  const codes = writer.op("DequantizeLinear", [rows, writer.scalar(1)]);
  const centred = grid.zeroPoints.some(Boolean) ? writer.op("Sub", [codes, perRow(grid.zeroPoints)]) : codes;
  writer.op("Mul", [centred, perRow(grid.scales)], {}, output);
}
