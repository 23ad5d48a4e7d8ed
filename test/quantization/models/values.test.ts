import { describe, expect, it } from "vitest";
import { allGraphs, type Graph, int, type Model, type Node } from "../../../src/onnx/graph.js";
import { floatTensor, int64Tensor, numbersOf, type Tensor } from "../../../src/onnx/tensor.js";
import { NAMED_VALUES, type Params } from "../../../src/quantization/config/params.js";
import { tokenBatch } from "../../support/architectures.js";
import { node, randomTensor, runModel } from "../../support/models.js";
import { countOf, PORTABLE, quantized, quantizerOf, randomBatches } from "../../support/quantizing.js";
import { type Sketch, sketch } from "../../support/sketch.js";
import { expectClose, IMAGE, ROWS } from "./support.js";

describe("awkward values", () => {
  const expectUsableScales = ({ graph }: Model) => {
    const scales = graph.nodes.filter(({ op }) => op.endsWith("QuantizeLinear") || op === "DequantizeLinear");
    const values = scales.flatMap(({ inputs }) => numbersOf(graph.initializers.get(inputs[1]) as Tensor));
    expect(values.length).toBeGreaterThan(0);
    expect(values.filter((scale) => !(scale > 2 ** -126 && scale < Infinity))).toEqual([]);
  };
  const byMethod = (calibration_method: (typeof NAMED_VALUES.calibration_method)[number]): Params => ({
    activation_params: { calibration_method },
    weight_params: { ...PORTABLE.weight_params, ...(calibration_method !== "OutputError" && { calibration_method }) },
  });

  it.each(NAMED_VALUES.calibration_method)("%s copes with a dead channel and a dead Relu", async (method) => {
    const weight = randomTensor([4, 4, 3, 3]);
    weight.data.fill(0, 0, 36);
    const model = sketch(IMAGE, (g) => [
      g.conv(g.op("Conv", ["x", weight, floatTensor([1, 0, 1, 0])]), 4, 4),
      g.conv(g.relu(g.op("Conv", ["x", weight, floatTensor([-99, -99, -99, -99])])), 4, 4),
    ]);
    const result = await quantized(model, byMethod(method));
    expectUsableScales(result.model);
    expect(result.warnings).toEqual([expect.stringMatching(/"Relu0" is always 0/)]);
    expect(await result.sqnr()).toBeGreaterThan(20);
  });

  it.each([NaN, Infinity, -Infinity])("leaves %d out of the ranges, and names the tensor", async (value) => {
    const model = sketch(ROWS, (g) => g.dense(g.dense("x", 16, 16), 16, 4));
    const [clean, spoilt] = randomBatches(model);
    spoilt.x.data[37] = value;
    const quantize = quantizerOf(model, [clean, spoilt]);
    for (const method of NAMED_VALUES.calibration_method) {
      const result = await quantize({ ...byMethod(method), smooth_alpha: method === "MinMax" ? 0.5 : null });
      expectUsableScales(result.model);
      expect(result.warnings.join()).toMatch(
        method === "MinMax" ? /holds NaN or infinity/ : /"x" holds NaN or infinity/,
      );
      expect(await result.sqnr()).toBeGreaterThan(22);
    }
  });

  it("refuses weights that are not finite", async () => {
    const model = sketch(ROWS, (g) => g.op("MatMul", ["x", floatTensor(Array(32).fill(1).with(3, NaN), [16, 2])]));
    await expect(quantized(model)).rejects.toThrow(/"MatMul0" has a weight of NaN/);
  });

  const flags = (values: number[]): Tensor => ({ type: "bool", dims: [8], data: Uint8Array.from(values) });
  const [open, masked] = [flags(Array(8).fill(1)), flags([1, 1, 0, 1, 0, 1, 1, 0])];
  const inputs = { ...ROWS, keep: { type: "bool" as const, shape: [8] } };
  const MASKS = [-3.4e38, -Infinity, -1e4].flatMap((fill) => [
    { fill, how: "Add", apply: (g: Sketch, x: string) => g.op("Add", [x, g.op("Where", ["keep", 0, fill])]) },
    { fill, how: "Where", apply: (g: Sketch, x: string) => g.op("Where", ["keep", x, fill]) },
    {
      fill,
      how: "a constant",
      apply: (g: Sketch, x: string) => g.op("Add", [x, floatTensor([0, 0, fill, 0, fill, 0, 0, fill])]),
    },
  ]);

  it.each(MASKS)("keeps a mask of $fill by $how, even if the calibration data masks nothing", async ({ apply }) => {
    const model = sketch(inputs, (g) => {
      const scores = g.op("MatMul", [g.dense("x", 16, 4), g.transpose(g.dense("x", 16, 4), 1, 0)]);
      const weights = g.op("Softmax", [apply(g, scores)]);
      return [weights, g.op("MatMul", [weights, "x"])];
    });
    const x = randomTensor([8, 16], 0, 0.7);
    await expectClose(model, 26, [{ x, keep: masked }]);
    const { bytes } = await quantized(model, { ...PORTABLE, placement: "all" }, [{ x, keep: open }]);
    const { Softmax0 } = await runModel(bytes, { x, keep: masked });
    expect(Math.max(...numbersOf(Softmax0).filter((_, at) => !masked.data[at % 8]))).toBeLessThan(1e-6);
  });

  it.each(MASKS)("keeps a mask of $fill by $how before a max-pool", async ({ apply }) => {
    const model = sketch(inputs, (g) => g.op("ReduceMax", [apply(g, g.op("Tanh", [g.dense("x", 16, 8)])), [1]]));
    await expectClose(model, 28, [{ x: randomTensor([8, 16]), keep: masked }]);
  });

  it.each(["Int8Spec", "Int16Spec", "Int4Spec", "Float8Spec"] as const)(
    "lets no negatives past a Relu with %s, and keeps them for another reader",
    async (activation) => {
      const model = sketch(IMAGE, (g) => {
        const shared = g.conv("x", 4, 4);
        return [g.relu(g.conv("x", 4, 4)), g.relu(shared), shared].map((tensor) => g.op("Neg", [tensor]));
      });
      const quantize = quantizerOf(model);
      for (const placement of NAMED_VALUES.placement) {
        const result = await quantize({ ...PORTABLE, activation, placement });
        const { Neg0, Neg1 } = await runModel(result.bytes, randomBatches(model)[0]);
        expect(Math.max(...numbersOf(Neg0), ...numbersOf(Neg1))).toBeLessThanOrEqual(0);
        expect(await result.sqnr()).toBeGreaterThan(activation === "Int4Spec" ? 9 : 24);
      }
    },
  );

  it("keeps Clip(0, 6) between Convs right under equalization", async () => {
    const model = sketch(IMAGE, (g) => g.conv(g.op("Clip", [g.op("Conv", ["x", g.random([4, 4, 3, 3])]), 0, 6]), 4, 4));
    expect(await (await quantized(model, { cle_algo: "cle", activation: null, weight: null })).sqnr()).toBeGreaterThan(
      100,
    );
  });

  it("folds a Clip whose bound equals one of the quantizer's own constants", async () => {
    const model = sketch({ ids: { type: "int64", shape: ["batch", "tokens"] } }, (g) => {
      const rows = g.op("Reshape", [g.op("Gather", [g.random([50, 16]), "ids"]), [-1, 4, 2, 2]]);
      return g.conv(g.op("Clip", [g.conv(rows, 4, 4), 0, 1]), 4, 4);
    });
    await expectClose(model, 28, [{ ids: tokenBatch(9).ids }]);
  });
});

describe("what must stay as it is", () => {
  it("leaves sizes that are worked out in floats, on sizes that calibration never saw", async () => {
    const model = sketch({ x: ["batch", 4, "height", "width"] }, (g) => {
      const sizes = g.op("Mul", [g.cast(g.op("Shape", ["x"]), "float32"), floatTensor([1, 1, 1.5, 1.5])]);
      return g.conv(g.op("Resize", [g.conv("x", 4, 4), "", "", g.cast(sizes, "int64")]), 4, 4);
    });
    await expectClose(model, 26, undefined, { x: randomTensor([1, 4, 14, 30], 0, 0.8) });
  });

  it("leaves Resize's scales, scalar inputs, and ids that come as floats", async () => {
    const model = sketch({ ...IMAGE, zoom: [2], gain: [], ids: ["batch", 4] }, (g) => [
      g.op("Resize", [g.conv("x", 4, 4), "", g.concat(0, floatTensor([1, 1]), "zoom")]),
      g.op("Mul", [g.conv("x", 4, 4), "gain"]),
      g.op("Gather", [g.random([1000, 4]), g.cast(g.op("Slice", ["ids", [0], [2], [1]]), "int64")]),
    ]);
    const feeds = (zoom: number, gain: number) => ({
      x: randomTensor([2, 4, 6, 6]),
      zoom: floatTensor([zoom, zoom]),
      gain: floatTensor([gain], []),
      ids: floatTensor([1, 2, 3, 4, 997, 998, 999, 0], [2, 4]),
    });
    await expectClose(model, 28, [feeds(2, 1)], feeds(3, 40));
  });

  it("carries If and Loop bodies that read outer tensors, and other domains, and counts them", async () => {
    const body = (nodes: Node[], inputs: Graph["inputs"] = []) => {
      const outputs = nodes.map(
        (each) => ({ name: each.outputs[0], type: each.op === "Identity" ? "bool" : "float32" }) as const,
      );
      return { kind: "graph" as const, value: { name: "body", nodes, initializers: new Map(), inputs, outputs } };
    };
    const model = sketch(ROWS, (g) => {
      const weight = g.random([16, 16], 0.25);
      const hidden = g.relu(g.op("MatMul", ["x", weight]));
      const positive = g.op("Greater", [g.op("ReduceMax", [hidden], { keepdims: int(0) }), 0]);
      const chosen = g.op("If", [positive], {
        then_branch: body([node("MatMul", [hidden, weight], "q0")]),
        else_branch: body([node("Neg", ["MatMul0"], "q1")]),
      });
      const step = body(
        [node("Identity", ["going"], "q2"), node("Add", ["sum", hidden], "q3")],
        [
          { name: "i", type: "int64", shape: [] },
          { name: "going", type: "bool", shape: [] },
          { name: "sum", type: "float32" },
        ],
      );
      const fast = g.op("FastGelu", [g.op("Loop", [int64Tensor([3], []), "", chosen], { body: step })]);
      g.nodes[g.nodes.length - 1].domain = "com.microsoft";
      return g.dense(fast, 16, 4);
    });
    model.domains = { "com.microsoft": 1 };
    const result = await expectClose(model);
    expect(result.coverage.float_ops).toMatchObject({ If: 1, Loop: 1, Neg: 1, FastGelu: 1 });
    expect(result.coverage.float_parameter_share).toBeLessThan(0.05);
    expect(
      allGraphs(result.model.graph)
        .slice(1)
        .map((graph) => countOf({ ...model, graph }, "QuantizeLinear")),
    ).toEqual([0, 0, 0]);
    await expect(quantized(model, { specific_layer_config: { q3: { activation: "Int16Spec" } } })).rejects.toThrow(
      /inside an If or Loop/,
    );
  });
});
