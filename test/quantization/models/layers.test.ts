import { describe, expect, it } from "vitest";
import { float, int, ints, type Model, type Node, text } from "../../../src/onnx/graph.js";
import { floatTensor, isFloat, numbersOf, type Tensor, toFloat16Bits } from "../../../src/onnx/tensor.js";
import { tokenBatch } from "../../support/architectures.js";
import { classifier } from "../../support/classifier.js";
import { buildModel, node, randomTensor, runModel } from "../../support/models.js";
import { PORTABLE, quantized, quantizerOf, randomBatches, worstSqnr } from "../../support/quantizing.js";
import { type Sketch, sketch } from "../../support/sketch.js";
import { expectClose, IMAGE, ROWS } from "./support.js";

const largestFloat = ({ graph }: Model) =>
  Math.max(...[...graph.initializers.values()].filter(isFloat).map(({ data }) => data.length));

describe("how a model is spelt", () => {
  it("makes no difference where the weights are kept", async () => {
    const weight = randomTensor([16, 16]);
    const plain = await quantized(sketch(ROWS, (g) => g.op("MatMul", ["x", weight])));
    const hidden = sketch(ROWS, (g) => {
      const value = { type: "float64" as const, dims: [256], data: Float64Array.from(weight.data) };
      const floats = g.cast(g.op("Identity", [g.op("Constant", [], { value: { kind: "tensor", value } })]), "float32");
      return g.op("MatMul", ["x", g.transpose(g.transpose(g.op("Reshape", [floats, [16, 16]]), 1, 0), 1, 0)]);
    });
    const result = await quantized(hidden);
    const [feeds] = randomBatches(hidden);
    expect(await runModel(result.bytes, feeds)).toEqual(await runModel(plain.bytes, feeds));
    expect(Math.abs(result.bytes.length - plain.bytes.length)).toBeLessThan(30);
  });

  it.each([7, 9])("converts opset %i", async (opset) => {
    const draw = (g: Sketch) => {
      const clipped = g.op("Clip", [g.conv("x", 4, 8)], { min: float(0), max: float(6) });
      const padded = g.op("Pad", [clipped], { pads: ints([0, 0, 1, 1, 0, 0, 1, 1]), mode: text("reflect") });
      const sliced = g.op("Slice", [padded], { starts: ints([2]), ends: ints([6]), axes: ints([1]) });
      const large =
        opset === 7
          ? g.op("Upsample", [sliced], { scales: { kind: "floats", value: [1, 1, 2, 2] } })
          : g.op("Upsample", [sliced, floatTensor([1, 1, 2, 2])]);
      return g.op("Softmax", [g.op("ReduceMean", [g.conv(large, 4, 4)], { axes: ints([2]) })]);
    };
    expect((await expectClose(sketch(IMAGE, draw, opset))).model.opset).toBe(13);
  });

  it("copes with missing and repeated names, and with names like its own", async () => {
    const unnamed = (each: Node, name = "") => ({ ...each, name });
    const model = buildModel({
      inputs: ROWS,
      nodes: [
        unnamed(node("Gemm", ["x", "x_scale", ""], "q0")),
        unnamed(node("Clip", ["q0", "", "q1"], "q2"), "twin"),
        unnamed(node("MatMul", ["q2", "x_zero_point"], "q3"), "twin"),
        unnamed(node("MatMul", ["q3", "x_scale"], "_0")),
      ],
      constants: {
        x_scale: randomTensor([16, 16], 1),
        x_zero_point: randomTensor([16, 16], 2),
        q1: floatTensor([5], []),
      },
    });
    const { model: result, bytes } = await quantized(model);
    const names = result.graph.nodes.map(({ name }) => name).filter(Boolean);
    expect(new Set(names).size).toBe(names.length);
    expect((await quantized(model)).bytes).toEqual(bytes);
    // The runtime itself refuses repeated names.
    const loadable = { ...model, graph: { ...model.graph, nodes: model.graph.nodes.map((each) => unnamed(each)) } };
    for (const each of [bytes, (await quantized(model, { ...PORTABLE, compact: true })).bytes]) {
      expect(await worstSqnr(loadable, each, randomBatches(model)[0])).toBeGreaterThan(28);
    }
  });

  it("quantizes a float16 model, which keeps its input and output types", async () => {
    const half = ({ dims, data }: Tensor): Tensor => ({
      type: "float16",
      dims,
      data: Uint16Array.from(data as Float32Array, toFloat16Bits),
    });
    const model = sketch(ROWS, (g) => {
      const hidden = g.relu(g.op("MatMul", [g.cast("x", "float16"), half(randomTensor([16, 16], 1))]));
      return g.cast(g.op("MatMul", [hidden, half(randomTensor([16, 16], 2))]), "float32");
    });
    expect((await expectClose(model)).coverage.layers.map(({ weight }) => weight)).toEqual(["int8", "int8"]);
  });
});

describe("layers", () => {
  it("gives Convs that share weights and a bias each their own bias scale", async () => {
    const model = sketch({ ...IMAGE, y: IMAGE.x }, (g) => {
      const shared = [g.random([4, 4, 3, 3]), g.random([4], 5)];
      return ["x", "y"].map((input) => g.op("Abs", [g.op("Conv", [input, ...shared])]));
    });
    const batches = [{ x: randomTensor([8, 4, 6, 6], 1), y: randomTensor([8, 4, 6, 6], 2, 100) }];
    const { graph } = (await expectClose(model, 28, batches)).model;
    const [a, b] = [...graph.initializers.values()].filter(({ type }) => type === "int32").map(numbersOf);
    expect(a[0] / b[0]).toBeGreaterThan(50);
  });

  it("leaves no float copy of a table that both Gather and MatMul read", async () => {
    const model = sketch({ ids: { type: "int64", shape: ["batch", "tokens"] } }, (g) => {
      const table = g.random([50, 16]);
      const embedded = g.op("Gather", [table, "ids"]);
      return [embedded, g.op("MatMul", [g.op("Tanh", [embedded]), g.transpose(table, 1, 0)])];
    });
    expect(largestFloat((await expectClose(model, 30, [{ ids: tokenBatch(9).ids }])).model)).toBeLessThanOrEqual(50);
  });

  const BIASES = [[12], [1, 12], [], [1], [8, 12], [8, 1]];
  it.each([0, 1].flatMap((transB) => BIASES.map((bias) => ({ transB, bias }))))(
    "handles Gemm with transB $transB and a bias of $bias",
    async ({ transB, bias }) => {
      const attributes = { transB: int(transB), alpha: float(0.5), beta: float(2) };
      const model = sketch({ x: [8, 16] }, (g) =>
        g.dense(g.op("Gemm", ["x", g.random(transB ? [12, 16] : [16, 12]), g.random(bias)], attributes), 12, 4),
      );
      const { nodes } = (await expectClose(model)).model.graph;
      const weight = nodes.find(({ name }) => name === "Gemm0")?.inputs[1];
      expect(nodes.find(({ outputs }) => outputs[0] === weight)?.attributes.axis).toEqual(int(1 - transB));
    },
  );

  it.each<[string, number[], (g: Sketch) => string]>([
    ["Gemm with transA", [16, 8], (g) => g.op("Gemm", ["x", g.random([16, 6]), g.random([6])], { transA: int(1) })],
    ["weights on the left", [16, 8], (g) => g.op("MatMul", [g.random([6, 16]), "x"])],
    ["a stack of matrices", [3, 8, 16], (g) => g.op("MatMul", ["x", g.random([3, 16, 6])])],
    ["a vector of weights", [8, 16], (g) => g.op("MatMul", ["x", g.random([16])])],
    ["a vector as input", [64], (g) => g.dense("x", 64, 16)],
    ["one output", [32, 16], (g) => g.dense("x", 16, 1)],
    ["a product with itself", [8, 8], (g) => g.op("MatMul", ["x", "x"])],
    [
      "a square ConvTranspose",
      [2, 4, 5, 5],
      (g) => g.op("ConvTranspose", ["x", g.random([4, 4, 2, 2]), g.random([4])]),
    ],
    [
      "a grouped ConvTranspose",
      [2, 4, 5, 5],
      (g) => g.op("ConvTranspose", ["x", g.random([4, 3, 2, 2]), g.random([6])], { group: int(2) }),
    ],
    [
      "a depthwise ConvTranspose",
      [2, 4, 5, 5],
      (g) => g.op("ConvTranspose", ["x", g.random([4, 1, 2, 2]), g.random([4])], { group: int(4) }),
    ],
    ["Conv 1-D", [2, 4, 20], (g) => g.op("Conv", ["x", g.random([6, 4, 3])], { dilations: ints([2]) })],
    [
      "Conv 3-D",
      [2, 2, 4, 4, 4],
      (g) => g.op("Conv", ["x", g.random([6, 2, 2, 2, 2])], { auto_pad: text("SAME_UPPER") }),
    ],
    [
      "a computed bias",
      [4, 4, 5, 5],
      (g) => g.op("Conv", ["x", g.random([4, 4, 1, 1]), g.op("ReduceMax", ["x", [0, 2, 3]], { keepdims: int(0) })]),
    ],
    ["computed weights", [4, 4, 5, 5], (g) => g.op("Conv", ["x", g.op("Tanh", ["x"]), g.random([4])])],
  ])("handles %s", async (_, shape, layer) => {
    const model = sketch({ x: shape }, (g) => g.op("Tanh", [g.op("Mul", [g.op("LeakyRelu", [layer(g)]), 0.05])]));
    await expectClose(model, 26);
    const tuned = await quantized(model, {
      ...PORTABLE,
      balance_channels: 1,
      smooth_alpha: 0.5,
      bias_correction: true,
    });
    expect(await tuned.sqnr()).toBeGreaterThan(26);
  });

  it.each(["Conv", "Gemm"])("widens the scale of a %s's tiny weights until its bias fits", async (op) => {
    const model = sketch(op === "Conv" ? IMAGE : { x: ["batch", 4] }, (g) =>
      g.op("Abs", [g.op(op, ["x", g.random(op === "Conv" ? [4, 4, 1, 1] : [4, 4], 1e-7), floatTensor([5, -5, 5, 3])])]),
    );
    await expectClose(model, 40);
  });

  it("honours exclude by a name that folding removed, and names near matches of a misspelt one", async () => {
    const quantize = quantizerOf(classifier());
    const { coverage } = await quantize({ exclude: ["norm"] });
    expect(coverage.layers.map(({ weight }) => weight)).toEqual(["float32", "int8", "int8", "int8"]);
    await expect(quantize({ exclude: ["cnov2"] })).rejects.toThrow(/"cnov2" matches no layer.*conv2/);
  });
});
