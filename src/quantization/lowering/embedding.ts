// Embedding tables. Rows are looked up while they are still codes, and only those are dequantized: dequantizing a whole
// vocabulary on every run would be slow.

import { floatTensor, isFloat } from "../../onnx/tensor.js";
import { FORMATS } from "../formats/formats.js";
import { scaleDims } from "../formats/quant-params.js";
import { isTable } from "../planning/constants.js";
import type { Kernel, KernelSite } from "../planning/plan.js";

function writeLookup({ writer, node, constants: [table], store }: KernelSite): void {
  const { dataType, stored, quantParams } = table.weight;
  const [indices, output] = [node.inputs[1], node.outputs[0]];
  const rows = writer.freshName();
  writer.add({ ...node, inputs: [store(table), indices], outputs: [rows] });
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

export const embedding: Kernel = {
  name: "embedding",
  takes(node, { weight }, { graph }) {
    const table = graph.initializers.get(node.inputs[0]);
    if (!weight || !isFloat(table) || !isTable(node, table)) return false;
    // Gather has no kernel for 4-bit integers or 8-bit floats.
    const { integer, bits } = FORMATS[weight.dataType];
    return integer && (bits === 8 || bits === 16) && (weight.groupSize === undefined || table.dims[1] === 1);
  },
  // A table that holds NaN or infinity stays float.
  write: (site) => (site.constants.length > 0 ? writeLookup(site) : site.writer.add(site.node)),
};
