import { describe, expect, it } from "vitest";
import { float, int, ints, type Model } from "../../../src/onnx/graph.js";
import { restoreOpset } from "../../../src/onnx/opsets/downgrade.js";
import { floatTensor } from "../../../src/onnx/tensor.js";
import type { Params } from "../../../src/quantization/config/params.js";
import { showCoverage } from "../../../src/report/insight/show-params.js";
import { buildModel, node, randomTensor, runModel, sqnr } from "../../support/models.js";
import { optimized, PORTABLE, quantized, randomBatches } from "../../support/quantizing.js";
import { type Sketch, sketch } from "../../support/sketch.js";

/** A transformer's feed-forward block, as exporters spell it before opset 17. */
function block(opset: number, curve: "Erf" | "Tanh" = "Erf"): Model {
  const draw = (g: Sketch) => {
    const lastAxis = g.name([-1]);
    const mean = (x: string) =>
      opset < 18 ? g.op("ReduceMean", [x], { axes: ints([-1]) }) : g.op("ReduceMean", [x, lastAxis]);
    const x = g.dense("x", 32, 32);
    const centred = g.op("Sub", [x, mean(x)]);
    const spread = g.op("Sqrt", [g.op("Add", [mean(g.op("Pow", [centred, 2])), 1e-5])]);
    const scaled = g.op("Mul", [g.op("Div", [centred, spread]), g.random([32], 0.1, 1)]);
    const wide = g.dense(g.op("Add", [scaled, g.random([32], 0.1)]), 32, 64);
    const cubic = () => g.op("Add", [wide, g.op("Mul", [g.op("Pow", [wide, 3]), 0.044715])]);
    const inner = curve === "Erf" ? g.op("Div", [wide, Math.SQRT2]) : g.op("Mul", [cubic(), Math.sqrt(2 / Math.PI)]);
    return g.dense(g.op("Mul", [g.op("Mul", [wide, 0.5]), g.op("Add", [g.op(curve, [inner]), 1])]), 64, 16);
  };
  return sketch({ x: ["n", "tokens", 32] }, draw, opset);
}

const DYNAMIC: Params = { ...PORTABLE, kernel: "dynamic" };
const PER_TOKEN: Params = { ...PORTABLE, kernel: "dynamic_per_token" };
const PER_TENSOR: Params = { weight_params: { quant_granularity: "Tensor", reduce_range: "pairs" } };
const GROUPS: Params = { kernel: "blockwise", weight_params: { quant_granularity: "Group", group_size: 16 } };

describe("the quantized model's versions", () => {
  it.each<[string, Params, number[], number[], string]>([
    ["Q/DQ", PORTABLE, [13, 7], [13, 7], "1.7"],
    ["Q/DQ, which is compact,", { ...PORTABLE, compact: true }, [17, 9], [17, 9], "1.15"],
    ["Q/DQ by channel", PORTABLE, [9, 4], [13, 7], "1.7"],
    ["Q/DQ by tensor", PER_TENSOR, [9, 4], [10, 5], "1.7"],
    ["the dynamic kernel", DYNAMIC, [11, 4], [11, 4], "1.8"],
    ["a scale for each token", PER_TOKEN, [11, 6], [13, 7], "1.8"],
    ["the float kernel", { kernel: "float" }, [9, 4], [9, 4], "1.0"],
    ["16-bit activations", { activation: "UInt16Spec" }, [13, 7], [21, 10], "1.18"],
    ["blocks", GROUPS, [18, 8], [21, 10], "1.19"],
  ])("with %s are as old as can be, and change no result", async (_, params, [opset, irVersion], versions, release) => {
    const source = { ...block(opset), irVersion };
    const [old, recent] = [await quantized(source, params), await quantized(block(21), params)];
    expect(old.coverage.requires).toEqual({ opset: versions[0], ir_version: versions[1], onnxruntime: release });
    expect([old.model.opset, old.model.irVersion]).toEqual(versions);
    expect(showCoverage(old.coverage)).toContain(`ONNX Runtime ${release} or newer`);
    const [feeds] = randomBatches(source);
    const [[expected], [actual]] = [await runModel(recent.bytes, feeds), await runModel(old.bytes, feeds)].map(
      Object.values,
    );
    expect(sqnr(expected, actual)).toBeGreaterThan(50);
  });

  it.each(
    [PORTABLE, { ...PORTABLE, placement: "all" } as Params, DYNAMIC].flatMap((params) => [
      ["Erf", params] as const,
      ["Tanh", params] as const,
    ]),
  )("leave LayerNorm and a GELU with %s for the runtime to fuse again, with %j", async (curve, params) => {
    const { graph } = await optimized((await quantized(block(13, curve), params)).bytes);
    const ops = graph.nodes.map(({ op }) => op).join(" ");
    expect(ops).toMatch(/LayerNormalization.*Gelu/);
    expect(ops).not.toMatch(/ReduceMean|Erf|Tanh/);
  });

  it.each([[[2, 0, 32]], [[0, 3, 32]]])(
    "let a scale for each token take an empty input %j before opset 14",
    async (dims) => {
      const { bytes } = await quantized(
        sketch({ x: ["n", "tokens", 32] }, (g) => g.dense("x", 32, 16), 13),
        PER_TOKEN,
      );
      expect((await runModel(bytes, { x: floatTensor([], dims) })).Add0.dims).toEqual(dims.with(2, 16));
    },
  );
});

describe("restoreOpset", () => {
  const restored = (model: Model) => restoreOpset({ ...model, original: { opset: 7 } }, new Map());

  it.each<[string, number, (g: Sketch) => string]>([
    ["an operator", 18, (g) => g.op("Mish", ["x"])],
    ["a type", 14, (g) => g.op("Abs", [g.op("Add", [g.cast("x", "int8"), g.cast("x", "int8")])])],
    ["an attribute", 12, (g) => g.op("ArgMax", ["x"], { select_last_index: int(1) })],
    ["computed axes", 13, (g) => g.op("Unsqueeze", ["x", g.op("Abs", [[1]])])],
    ["a Softmax over the first axis", 13, (g) => g.op("Softmax", ["x"], { axis: int(0) })],
    ["a Slice with steps", 10, (g) => g.op("Slice", ["x", [0], [4], [1], [2]])],
    ["nothing new", 7, (g) => g.op("Shape", [g.op("HardSwish", ["x"])], { start: int(-1) })],
    ["HardSwish", 7, (g) => g.op("HardSwish", [g.op("LeakyRelu", ["x"], { alpha: float(0.5) })])],
  ])("takes a model with %s to opset %i", async (_, opset, draw) => {
    const model = sketch({ x: [3, 4] }, draw);
    const feeds = { x: randomTensor([3, 4]) };
    expect(restored(model).opset).toBe(opset);
    expect(await runModel(restored(model), feeds)).toEqual(await runModel(model, feeds));
  });

  it("converts a body, which reads constants of the graph around it", async () => {
    const branch = (op: string) => ({
      kind: "graph" as const,
      value: buildModel({ inputs: {}, nodes: [node(op, ["x", "c0"], op)] }).graph,
    });
    const model = sketch({ x: [3, 4], flag: { type: "bool", shape: [] } }, (g) => {
      g.name([1]);
      return g.op("If", ["flag"], { then_branch: branch("ReduceMax"), else_branch: branch("ReduceSum") });
    });
    const feeds = { x: randomTensor([3, 4]), flag: { type: "bool" as const, dims: [], data: Uint8Array.of(1) } };
    expect(restored(model).opset).toBe(7);
    expect(await runModel(restored(model), feeds)).toEqual(await runModel(model, feeds));
  });
});
