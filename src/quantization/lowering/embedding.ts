// Embedding tables [rows, width]. Rows are looked up while they are still codes, and only those are dequantized:
// dequantizing a whole vocabulary on every run would be slow. A table that is tied to the output layer reads that
// layer's codes, so they are stored once.

import { int } from "../../onnx/graph.js";
import { ELEMENT_TYPES, floatTensor, int64Tensor, isFloat } from "../../onnx/tensor.js";
import { FORMATS } from "../formats/formats.js";
import { scaleDims } from "../formats/quant-params.js";
import { isTable } from "../planning/constants.js";
import type { Kernel, KernelSite } from "../planning/plan.js";
import { TO_FLOAT, writeScales, writeTransposed } from "./stored-weights.js";

function writeLookup({ plan, writer, node, constants: [table], store }: KernelSite): void {
  const { tie } = table;
  const owner = (tie && plan.constants.get(tie.layer.node)?.[0]) ?? table;
  const { dataType, stored, quantParams } = owner.weight;
  const { axis, groupSize, zeroPoints } = quantParams;
  const byRow = (matrix: string): string => (tie?.layer.outputAxis === 1 ? writeTransposed(writer, matrix) : matrix);
  const [indices, output] = [node.inputs[1], tie?.factors ? writer.freshName() : node.outputs[0]];
  const rows = writer.freshName();
  // Gather has no kernel for 4-bit types.
  const widened = (codes: string): string =>
    FORMATS[dataType].bits === 4 ? writer.op("Cast", [codes], { to: int(ELEMENT_TYPES.int8.code) }) : codes;
  writer.add({
    ...node,
    inputs: [byRow(widened(store({ ...table, weight: owner.weight }))), indices],
    outputs: [rows],
  });

  const shape = scaleDims(stored.dims, quantParams);
  const storedZeroPoints = (): string => writer.constant(FORMATS[dataType].pack(zeroPoints, shape));
  if (axis === undefined) {
    const zeroPoint = widened(storedZeroPoints());
    writer.op("DequantizeLinear", [rows, writeScales(writer, quantParams, []), zeroPoint], {}, output);
  } else {
    const column = [quantParams.scales.length, 1];
    const width = stored.dims[tie?.layer.inputAxis ?? 1];
    /** Looks up the rows of scales or zero points, and repeats each block's for its columns. */
    const lookUp = (parameters: string): string => {
      if (groupSize === undefined) return writer.op("Gather", [parameters, indices]);
      const blocks = Int32Array.from({ length: width }, (_, at) => Math.floor(at / groupSize));
      const ofColumn = writer.constant({ type: "int32", dims: [width], data: blocks });
      return writer.op("Gather", [writer.op("Gather", [byRow(parameters), indices]), ofColumn], { axis: int(-1) });
    };
    const codes = writer.op("DequantizeLinear", [rows, writer.scalar(1)]);
    const points = (): string =>
      groupSize === undefined
        ? writer.constant(floatTensor(zeroPoints, column))
        : writer.op("Cast", [storedZeroPoints()], TO_FLOAT);
    const centred = zeroPoints.some(Boolean) ? writer.op("Sub", [codes, lookUp(points())]) : codes;
    const asColumn = (vector: string): string => writer.op("Reshape", [vector, writer.constant(int64Tensor(column))]);
    // The layer's kernel reads the same scales, as a vector.
    const scales =
      groupSize === undefined && tie
        ? asColumn(writeScales(writer, quantParams, shape))
        : writeScales(writer, quantParams, groupSize === undefined ? column : shape);
    writer.op("Mul", [centred, lookUp(scales)], {}, output);
  }
  if (tie?.factors) writer.op("Mul", [output, writer.constant(floatTensor(tie.factors))], {}, node.outputs[0]);
}

export const embedding: Kernel = {
  name: "embedding",
  takes(node, { kernel, weight }, { graph }) {
    const table = graph.initializers.get(node.inputs[0]);
    if (!weight || !isFloat(table) || !isTable(node, table)) return false;
    const { integer, bits } = FORMATS[weight.dataType];
    if (!integer || bits > 16) return false;
    // Under qdq, 4-bit and grouped tables keep the plain DequantizeLinear that other runtimes look for.
    return kernel !== "qdq" || (bits > 4 && (weight.groupSize === undefined || table.dims[1] === 1));
  },
  // A table that holds NaN or infinity stays float.
  write: (site) => (site.constants.length > 0 ? writeLookup(site) : site.writer.add(site.node)),
};
