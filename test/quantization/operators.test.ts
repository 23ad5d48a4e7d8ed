import { describe, expect, it } from "vitest";
import { int, ints, text } from "../../src/onnx/graph.js";
import { floatTensor } from "../../src/onnx/tensor.js";
import type { Params } from "../../src/quantization/config/params.js";
import { countOf, optimized, PORTABLE, quantized, quantizerOf } from "../support/quantizing.js";
import { type Sketch, sketch } from "../support/sketch.js";

const IMAGE = { x: [4, 8, 4, 4] };
const window = { kernel_shape: ints([3, 3]), pads: ints([1, 1, 1, 1]) };
type Draw = (g: Sketch, a: string, b: string) => string;
const plain = (op: string, arity: number): [string, Draw] => [op, (g, ...inputs) => g.op(op, inputs.slice(0, arity))];
const perChannel = (g: Sketch) => g.random([8], 0.1, 1);

/** The operators that AMD Quark lists as quantized, apart from the layers. */
const LISTED: [string, Draw][] = [
  ...["Add", "Sub", "Mul", "Min", "Max"].map((op) => plain(op, 2)),
  ...["Erf", "GlobalAveragePool", "HardSigmoid", "LeakyRelu", "LpNormalization"].map((op) => plain(op, 1)),
  ...["Sigmoid", "Softmax", "Tanh"].map((op) => plain(op, 1)),
  ["Div", (g, a, b) => g.op("Div", [a, g.op("Add", [g.op("Abs", [b]), 2])])],
  ["AveragePool", (g, a) => g.op("AveragePool", [a], window)],
  ["MaxPool", (g, a) => g.op("MaxPool", [a], window)],
  [
    "BatchNormalization",
    (g, a, b) => g.op("BatchNormalization", [g.op("Add", [a, b]), ...[1, 2, 3, 4].map(() => perChannel(g))]),
  ],
  ["InstanceNormalization", (g, a) => g.op("InstanceNormalization", [a, perChannel(g), perChannel(g)])],
  ["LayerNormalization", (g, a) => g.layerNorm(a, 4)],
  ["Relu", (g, a) => g.relu(g.op("MaxPool", [a], window))],
  ["Clip", (g, a) => g.op("Clip", [g.op("MaxPool", [a], window), -1, 2])],
  ["PRelu", (g, a) => g.op("PRelu", [a, g.random([8, 1, 1], 0.3)])],
  ["Concat", (g, a, b) => g.concat(2, a, b)],
  ["DepthToSpace", (g, a) => g.op("DepthToSpace", [a], { blocksize: int(2) })],
  ["SpaceToDepth", (g, a) => g.op("SpaceToDepth", [a], { blocksize: int(2) })],
  ["Gather", (g, a) => g.op("Gather", [a, [2, 0]], { axis: int(2) })],
  ["Pad", (g, a) => g.op("Pad", [a, [0, 0, 1, 1, 0, 0, 1, 1], 9])],
  ["ReduceMean", (g, a) => g.op("ReduceMean", [a, [3]])],
  ["Reshape", (g, a) => g.op("Reshape", [a, [4, 8, 2, 8]])],
  ["Resize", (g, a) => g.op("Resize", [a, "", floatTensor([1, 1, 2, 2])])],
  ["Resize", (g, a) => g.op("Resize", [a, "", floatTensor([1, 1, 2, 2])], { mode: text("cubic") })],
  ["Slice", (g, a) => g.op("Slice", [a, [1], [3], [2]])],
  ["Split", (g, a) => g.many("Split", [a, [1, 3]], 2, { axis: int(2) })[1]],
  ["Unsqueeze", (g, a) => g.op("Unsqueeze", [a, [0]])],
  ["Squeeze", (g, a) => g.op("Squeeze", [g.op("Unsqueeze", [a, [0]]), [0]])],
  ["Transpose", (g, a) => g.transpose(a, 0, 1, 3, 2)],
  ["Where", (g, a, b) => g.op("Where", [g.op("Less", ["x", 0]), a, b])],
];

/** Two Convs feed it, and an operator that stays float ends the model. */
const around = (draw: Draw, last = (g: Sketch, x: string) => g.op("Neg", [x])) =>
  sketch(IMAGE, (g) => last(g, draw(g, g.conv("x", 8, 8), g.conv("x", 8, 8))));

describe("placement: all", () => {
  it.each(LISTED)("puts %s between DequantizeLinear and QuantizeLinear", async (op, draw) => {
    const quantize = quantizerOf(around(draw));
    for (const activation of ["UInt8Spec", "Int8Spec", "Int16Spec"] as const) {
      const result = await quantize({ ...PORTABLE, activation, placement: "all" });
      const { nodes } = result.model.graph;
      const [{ inputs, outputs }] = nodes.filter((node) => node.op === op);
      expect(nodes.find((node) => node.outputs[0] === inputs[op === "Where" ? 1 : 0])?.op).toBe("DequantizeLinear");
      expect(nodes.find((node) => outputs.includes(node.inputs[0]))?.op).toBe("QuantizeLinear");
      expect(await result.sqnr(), activation).toBeGreaterThan(25);
    }
  });

  it("rounds ArgMax's input", async () => {
    const { plan } = await quantized(
      sketch(IMAGE, (g) => g.op("ArgMax", ["x"])),
      { placement: "all" },
    );
    expect([...plan.activations.keys()]).toEqual(["x"]);
  });

  it("quantizes an operator that follows its input only when that input is", async () => {
    const model = sketch(IMAGE, (g) => g.op("Neg", [g.op("MaxPool", [g.relu(g.op("Exp", ["x"]))], window)]));
    const { model: result, coverage } = await quantized(model, { placement: "all" });
    expect([countOf(result, "QuantizeLinear"), coverage.float_ops]).toEqual([0, { Exp: 1, Relu: 1, Neg: 1 }]);
  });
});

const between = (draw: Draw) => around(draw, (g, x) => g.op("Neg", [g.conv(x, 8, 8)]));

describe("placement: fused", () => {
  const FUSING =
    /^(Add|Mul|Concat|Where|(Global)?AveragePool|MaxPool|LeakyRelu|Sigmoid|Gather|Reshape|Slice|Squeeze|Transpose)$/;
  it.each(LISTED.filter(([op]) => FUSING.test(op)))("stays in integers through %s", async (_, draw) => {
    const result = await quantized(between(draw));
    const running = await optimized(result.bytes);
    expect(["QuantizeLinear", "DequantizeLinear", "Conv"].map((op) => countOf(running, op))).toEqual([1, 1, 0]);
    expect(await result.sqnr()).toBeGreaterThan(27);
  });
});

describe("Quark's options", () => {
  const scalesOf = async (draw: Draw, params: Params, ...tensors: string[]) => {
    const { plan } = await quantized(between(draw), { placement: "all", ...params });
    return new Set(tensors.map((tensor) => plan.activations.get(tensor)?.affine.scale)).size;
  };

  it("AlignConcat gives a Concat's inputs and output one scale", async () => {
    const draw: Draw = (g, a, b) => g.concat(2, a, b);
    expect(await scalesOf(draw, {}, "Conv0", "Conv1", "Concat0")).toBeGreaterThan(1);
    expect(await scalesOf(draw, { AlignConcat: true }, "Conv0", "Conv1", "Concat0")).toBe(1);
  });

  it("AlignSlice gives a Slice's output its input's scale", async () => {
    const draw: Draw = (g, a) => g.op("Slice", [a, [0], [1], [2]]);
    expect(await scalesOf(draw, {}, "Conv0", "Slice0")).toBe(2);
    expect(await scalesOf(draw, { AlignSlice: true }, "Conv0", "Slice0")).toBe(1);
  });

  it("AlignEltwiseQuantType gives a constant operand the activations' type", async () => {
    const quantize = quantizerOf(between((g, a) => g.op("Add", [a, g.random([8, 4, 4])])));
    const typeOf = async (params: Params) => {
      const result = await quantize({ ...PORTABLE, ...params });
      expect(await result.sqnr()).toBeGreaterThan(28);
      return [...result.model.graph.initializers.values()].find(({ dims }) => dims.length === 3)?.type;
    };
    expect([await typeOf({}), await typeOf({ AlignEltwiseQuantType: false })]).toEqual(["uint8", "int8"]);
  });

  it("FoldRelu drops a Relu that saturation does the work of", async () => {
    const quantize = quantizerOf(between((g, a) => g.relu(a)));
    const [folded, kept] = [await quantize(), await quantize({ ...PORTABLE, FoldRelu: false })];
    expect([countOf(folded.model, "Relu"), countOf(kept.model, "Relu")]).toEqual([0, 1]);
    expect(await folded.sqnr()).toBeCloseTo(await kept.sqnr(), 3);
  });
});
