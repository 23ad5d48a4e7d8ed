import { int } from "../../../src/onnx/graph.js";
import { integersOf } from "../../../src/onnx/read-quantization.js";
import type { Params } from "../../../src/quantization/config/params.js";
import type { Plan } from "../../../src/quantization/planning/plan.js";
import { type Sketch, sketch } from "../../support/sketch.js";

export const KERNELS = ["dynamic", "dynamic_per_token", "blockwise", "float"] as const;

/** Weights that every kernel reads. */
export const BYTE_WEIGHTS: [string, Params][] = [
  ["the default weights", {}],
  ["zero points", { weight_params: { symmetric: false } }],
  ["uint8 weights", { weight: "UInt8Spec" }],
  ["5 bits and float16 scales", { weight_params: { bits: 5, scale_type: "Float16" } }],
  ["3 bits with zero points", { weight: "UInt8Spec", weight_params: { bits: 3 } }],
];

export const NIBBLE_WEIGHTS: [string, Params][] = [
  ["int4 weights", { weight: "Int4Spec" }],
  ["uint4 weights and float16 scales", { weight: "UInt4Spec", weight_params: { scale_type: "Float16" } }],
];

export const gemm = (g: Sketch, x: string, from: number, to: number) =>
  g.op("Gemm", [x, g.random([to, from], from ** -0.5), g.random([to], 0.2)], { transB: int(1) });

/** Turns normal values into the numbers of a table's first rows. */
export const lookUp = (g: Sketch, table: string, x = "x") =>
  g.op("Gather", [table, g.cast(g.op("Abs", [g.op("Mul", [x, 8])]), "int64")]);

export const MLP = sketch({ x: ["batch", "tokens", 64] }, (g) =>
  g.dense(g.op("Gelu", [g.dense(g.layerNorm("x", 64), 64, 96)]), 96, 24),
);

/** The value of one element of a node's quantized matrix, worked out from its code. */
export function roundedMatrix(plan: Plan, name: string): (row: number, column: number) => number {
  const node = plan.network.graph.nodes.find((each) => each.name === name);
  const [{ weight }] = (node && plan.constants.get(node)) ?? [];
  const { axis, groupSize, scales, zeroPoints } = weight.quantParams;
  const [codes, columns] = [integersOf(weight.stored), weight.stored.dims[1]];
  const partOf = (row: number, column: number) => {
    if (axis === undefined) return 0;
    if (!groupSize) return axis === 0 ? row : column;
    if (axis === 0) return Math.floor(row / groupSize) * columns + column;
    return row * Math.ceil(columns / groupSize) + Math.floor(column / groupSize);
  };
  return (row, column) =>
    (codes[row * columns + column] - zeroPoints[partOf(row, column)]) * scales[partOf(row, column)];
}
