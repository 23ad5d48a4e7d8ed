// Embedding tables [rows, width]. Rows are looked up while they are still codes, and only those are dequantized:
// dequantizing a whole vocabulary on every run would be slow. A table that is tied to the output layer reads that
// layer's codes, so they are stored once.

import { CONTRIB_DOMAIN, createNode, int } from "../../onnx/graph.js";
import type { GraphWriter } from "../../onnx/graph-writer.js";
import { ELEMENT_TYPES, floatTensor, int64Tensor, isFloat } from "../../onnx/tensor.js";
import { FORMATS } from "../formats/formats.js";
import { isTable } from "../ops/other-weights.js";
import type { Kernel, KernelSite } from "../planning/plan.js";
import type { QuantizedWeight } from "../planning/weights.js";
import { TO_FLOAT, writeQuantParams, writeScales, writeTransposed } from "./stored-weights.js";

/** A table's codes as they are stored, and how to read them by row. */
interface StoredTable {
  weight: QuantizedWeight;
  codes: string;
  /** Turns a constant in the layout of the codes into one with a row for each of the table's. */
  byRow(matrix: string): string;
  tied: boolean;
}

/** Gather has no kernel for 4-bit types, so the runtime widens them as it loads the model. */
function widened(writer: GraphWriter, { dataType }: QuantizedWeight, codes: string): string {
  return FORMATS[dataType].bits === 4 ? writer.op("Cast", [codes], { to: int(ELEMENT_TYPES.int8.code) }) : codes;
}

/** Whether GatherBlockQuantized can read the table. It leaves the codes at four bits in memory too. */
function fitsBlockGather({ dataType, quantParams: { groupSize = 0 } }: QuantizedWeight): boolean {
  return FORMATS[dataType].bits === 4 && groupSize >= 16 && Number.isInteger(Math.log2(groupSize));
}

function writeBlockGather({ writer, node }: KernelSite, { weight, codes, byRow }: StoredTable, output: string): void {
  const { scales, zeroPoints } = writeQuantParams(writer, weight);
  const parts = [codes, scales, ...(zeroPoints ? [zeroPoints] : [])];
  const blockSize = weight.quantParams.groupSize as number;
  const attributes = { gather_axis: int(0), quantize_axis: int(1), block_size: int(blockSize) };
  const inputs = parts.map(byRow).toSpliced(1, 0, node.inputs[1]);
  writer.add({
    ...createNode("GatherBlockQuantized", inputs, [output], attributes, node.name),
    domain: CONTRIB_DOMAIN,
  });
}

/** Dequantizes rows that each have one scale. */
function writeRowScaling(
  { writer, node }: KernelSite,
  { weight, tied }: StoredTable,
  rows: string,
  output: string,
): void {
  const { quantParams } = weight;
  const column = [quantParams.scales.length, 1];
  const lookUp = (parameters: string): string => writer.op("Gather", [parameters, node.inputs[1]]);
  // A tied layer's kernel has stored the same numbers in its own shape.
  const shared = tied ? writeQuantParams(writer, weight) : undefined;
  const asColumn = (vector: string): string => writer.op("Reshape", [vector, writer.constant(int64Tensor(column))]);
  let values = writer.op("DequantizeLinear", [rows, writer.scalar(1)]);
  if (quantParams.zeroPoints.some(Boolean)) {
    const zeroPoints = shared?.zeroPoints
      ? asColumn(writer.op("Cast", [shared.zeroPoints], TO_FLOAT))
      : writer.constant(floatTensor(quantParams.zeroPoints, column));
    values = writer.op("Sub", [values, lookUp(zeroPoints)]);
  }
  const scales = shared ? asColumn(shared.scales) : writeScales(writer, quantParams, column);
  writer.op("Mul", [values, lookUp(scales)], {}, output);
}

function writeGather(site: KernelSite, table: StoredTable, output: string): void {
  const [{ writer, node }, { weight, codes, byRow }] = [site, table];
  const { axis, groupSize, zeroPoints: points } = weight.quantParams;
  const rows = writer.freshName();
  writer.add({ ...node, inputs: [byRow(widened(writer, weight, codes)), node.inputs[1]], outputs: [rows] });
  if (axis === undefined) {
    const zeroPoint = widened(writer, weight, writer.constant(FORMATS[weight.dataType].pack(points, [])));
    writer.op("DequantizeLinear", [rows, writeScales(writer, weight.quantParams, []), zeroPoint], {}, output);
  } else if (groupSize === undefined || weight.stored.dims[axis] <= groupSize) {
    writeRowScaling(site, table, rows, output);
  } else {
    const { scales, zeroPoints } = writeQuantParams(writer, weight);
    const parameters = [scales, ...(zeroPoints ? [widened(writer, weight, zeroPoints)] : [])];
    const inputs = [rows, ...parameters.map((matrix) => writer.op("Gather", [byRow(matrix), node.inputs[1]]))];
    // Without the barrier, the runtime may fuse this into an integer kernel that knows nothing of blocks.
    writer.fusionBarrier(writer.op("DequantizeLinear", inputs, { axis: int(-1), block_size: int(groupSize) }), output);
  }
}

function writeLookup(site: KernelSite): void {
  const { plan, writer, node, store } = site;
  const [table] = site.constants;
  const { tie } = table;
  // Finetuning may have changed the tied layer's codes since the table was planned.
  const { weight } = (tie && plan.constants.get(tie.layer.node)?.[0]) ?? table;
  const byRow = (matrix: string): string => (tie?.layer.outputAxis === 1 ? writeTransposed(writer, matrix) : matrix);
  const output = tie?.factors ? writer.freshName() : node.outputs[0];
  const write = plan.params.contrib_ops && fitsBlockGather(weight) ? writeBlockGather : writeGather;
  write(site, { weight, codes: store({ ...table, weight }), byRow, tied: tie !== undefined }, output);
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
