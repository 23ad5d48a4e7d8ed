import { expect, it } from "vitest";
import { float, int, ints, type Node, text } from "../../../src/onnx/graph.js";
import { floatTensor } from "../../../src/onnx/tensor.js";
import { countOf, optimized, PORTABLE, quantized, quantizerOf } from "../../support/quantizing.js";
import { type Sketch, sketch } from "../../support/sketch.js";

type Draw = (g: Sketch, x: string) => string;

const between = (draw: Draw) =>
  sketch({ x: [4, 8, 8, 8] }, (g) => g.op("Neg", [g.conv(draw(g, g.conv("x", 8, 8)), 8, 8)]));
const pool =
  (op: string, attributes: Node["attributes"] = {}): Draw =>
  (g, x) =>
    g.op(op, [x], { kernel_shape: ints([3, 3]), strides: ints([2, 2]), ...attributes });
const resize =
  (attributes: Node["attributes"]): Draw =>
  (g, x) =>
    g.op("Resize", [x, "", floatTensor([1, 1, 2, 2])], attributes);
const filterBank = floatTensor(
  Array.from({ length: 64 }, (_, at) => [1, 0.5][at % 9] ?? 0),
  [8, 8, 1, 1],
);

it.each<[string, Draw]>([
  ["AveragePool with dilations", pool("AveragePool", { dilations: ints([2, 2]) })],
  ["AveragePool that rounds its size up", pool("AveragePool", { ceil_mode: int(1) })],
  ["AveragePool that counts padding too", pool("AveragePool", { ceil_mode: int(1), count_include_pad: int(1) })],
  ["MaxPool with dilations", pool("MaxPool", { ceil_mode: int(1), dilations: ints([2, 2]) })],
  [
    "MaxPool after a Pad with the lowest float",
    (g, x) => pool("MaxPool")(g, g.op("Pad", [x, [0, 0, 1, 1, 0, 0, 1, 1], -3.4e38])),
  ],
  ["a linear Resize", resize({ mode: text("linear"), coordinate_transformation_mode: text("align_corners") })],
  ["Concat with an empty tensor", (g, x) => g.concat(2, x, g.op("Slice", [x, [0], [0], [2]]))],
  ["Where with a scalar", (g, x) => g.op("Where", [g.op("Less", ["x", 0]), x, 0.5])],
  ["Clip above zero", (g, x) => g.op("Clip", [x, 0.5, 2])],
  ["a steep LeakyRelu", (g, x) => g.op("LeakyRelu", [x], { alpha: float(2) })],
  ["the Log of probabilities", (g, x) => g.op("Log", [g.op("Add", [g.op("Softmax", [x]), 1e-9])])],
  [
    "the Log of a filtered spectrum",
    (g) => {
      const square = g.op("Mul", ["x", "x"]);
      return g.op("Log", [g.op("Max", [g.op("Conv", [square, filterBank]), 1e-10])]);
    },
  ],
])("the runtime's optimized graph stays close to float with %s", async (_, draw) => {
  const quantize = quantizerOf(between(draw));
  for (const placement of ["fused", "all"] as const) {
    expect(await (await quantize({ ...PORTABLE, placement })).sqnr(), placement).toBeGreaterThan(28);
  }
});

it("an AveragePool with dilations of 1, as PyTorch exports it, runs in integers", async () => {
  const result = await quantized(between(pool("AveragePool", { dilations: ints([1, 1]) })));
  expect(countOf(await optimized(result.bytes), "QLinearAveragePool")).toBe(1);
  expect(await result.sqnr()).toBeGreaterThan(28);
});

it("float8 weights on the left of a MatMul load beside 8-bit activations", async () => {
  const model = sketch({ x: [16, 8] }, (g) => g.op("MatMul", [g.random([6, 16]), "x"]));
  expect(await (await quantized(model, { weight: "Float8Spec" })).sqnr()).toBeGreaterThan(24);
});

it.each<[string, Draw]>([
  ["Reshape", (g, x) => g.op("Reshape", [x, [4, 2, -1]])],
  ["Transpose", (g, x) => g.transpose(x, 0, 2, 3, 1)],
  ["MaxPool", pool("MaxPool")],
  ["Slice", (g, x) => g.op("Slice", [x, [0], [4], [2]])],
])("int8 activations load when a %s takes them to a float operator", async (_, draw) => {
  const model = sketch({ x: [4, 8, 8, 8] }, (g) => g.op("Neg", [draw(g, g.conv("x", 8, 8))]));
  expect(await (await quantized(model, { ...PORTABLE, activation: "Int8Spec" })).sqnr()).toBeGreaterThan(28);
});

it("an int8 table with one scale loads when its rows are transposed", async () => {
  const model = sketch({ x: [4, 8] }, (g) => {
    const rows = g.op("Gather", [g.random([32, 16]), g.cast(g.op("Abs", ["x"]), "int64")]);
    return g.op("Neg", [g.transpose(rows, 1, 0, 2)]);
  });
  expect(await (await quantized(model, { activation: null })).sqnr()).toBeGreaterThan(28);
});

it.each([
  ["UInt8Spec", "fused"],
  ["Int8Spec", "fused"],
  ["Int8Spec", "all"],
] as const)("layers over sequences of a fixed shape run in integers: %s, %s", async (activation, placement) => {
  const model = sketch({ x: [2, 5, 16] }, (g) => g.dense(g.op("Gelu", [g.dense("x", 16, 32)]), 32, 8));
  const result = await quantized(model, { ...PORTABLE, activation, placement });
  const run = await optimized(result.bytes);
  expect(countOf(run, "Gemm") + countOf(run, "MatMul")).toBe(0);
  expect(await result.sqnr()).toBeGreaterThan(28);
});

it.each<[string, Draw]>([
  ["a product with weights", (g, x) => g.op("MatMul", [x, g.random([3, 16], 100)])],
  [
    "a product with frequencies on the left",
    (g, x) => g.transpose(g.op("MatMul", [g.random([16, 3], 100), g.transpose(x, 1, 0)]), 1, 0),
  ],
  ["a Mul", (g, x) => g.op("Mul", [g.op("Slice", [x, [0], [1], [1]]), g.random([16], 100)])],
])("angles of many turns from %s stay exact", async (_, draw) => {
  const quantize = quantizerOf(sketch({ x: [32, 3] }, (g) => g.dense(g.op("Sin", [draw(g, "x")]), 16, 8)));
  for (const placement of ["fused", "all"] as const) {
    const result = await quantize({ ...PORTABLE, placement });
    expect(await result.sqnr(), placement).toBeGreaterThan(28);
    expect(result.coverage.layers.at(-1)?.weight).toBe("int8");
  }
});
