import { describe, expect, it } from "vitest";
import { float, type Graph, int, type Model, text } from "../../../src/onnx/graph.js";
import { int64Tensor, type Tensor } from "../../../src/onnx/tensor.js";
import type { Params } from "../../../src/quantization/config/params.js";
import { showCoverage } from "../../../src/report/insight/show-params.js";
import { optimized, PORTABLE, quantized, quantizerOf, randomBatches } from "../../support/quantizing.js";
import { type Sketch, sketch } from "../../support/sketch.js";
import { allOps, body, copiesOf, fused, fusedModel, sizeRatio } from "../../support/weights.js";

const SCHEMES: Params[] = [
  PORTABLE,
  { kernel: "dynamic", compact: true },
  { kernel: "dynamic_per_token", weight: "UInt8Spec" },
  { kernel: "dynamic", weight_params: { bits: 7, scale_type: "Float16" } },
  { kernel: "blockwise" },
  { kernel: "float", weight_params: { quant_granularity: "Tensor" } },
];

/** Under each scheme, the model is at most half the size, and gives 25 dB on every batch. */
async function expectSmallAndClose(model: Model, batches = randomBatches(model), schemes = SCHEMES) {
  const quantize = quantizerOf(model, batches);
  const models: Model[] = [];
  for (const params of schemes) {
    const result = await quantize(params);
    const label = JSON.stringify(params);
    expect(sizeRatio(result.bytes, model), label).toBeLessThan(0.5);
    for (const feeds of batches) expect(await result.sqnr(feeds), label).toBeGreaterThan(25);
    models.push(result.model);
  }
  return models;
}

const ROWS = { x: ["batch", 48] };
const WEIGHTS = 48 * 96;

describe("shared weights", () => {
  const blocks = (readerOf: (g: Sketch, weight: string) => string) =>
    sketch({ x: ["batch", 4, 48] }, (g) => {
      const [up, down] = [g.random([48, 48 * 2], 0.15), g.random([96, 48], 0.1)];
      let x = "x";
      for (const factor of [0.5, 0.6, 0.7]) {
        const hidden = g.relu(g.op("MatMul", [g.layerNorm(x, 48), readerOf(g, up)]));
        x = g.op("Add", [x, g.op("Mul", [g.op("MatMul", [hidden, readerOf(g, down)]), factor])]);
      }
      return g.dense(x, 48, 4);
    });

  it("are stored once under every algorithm", async () => {
    const algorithms: Params[] = [
      { ...PORTABLE, smooth_alpha: 0.5, cle_algo: "cle", bias_correction: true },
      { ...PORTABLE, cle_algo: "output_error", algorithms: "gptq" },
      { kernel: "dynamic", smooth_alpha: 0.5, algorithms: "gptq", gptq_params: { sequential: false } },
      { kernel: "blockwise", algorithms: "awq" },
    ];
    const model = blocks((_, weight) => weight);
    for (const result of await expectSmallAndClose(model, undefined, [...SCHEMES, ...algorithms]))
      if (!allOps(result).includes("Mod")) expect(copiesOf(result, WEIGHTS)).toBe(2);
  });

  it("are stored once when each layer has its own Transposes of them", async () => {
    const model = blocks((g, weight) => g.transpose(g.transpose(weight, 1, 0), 1, 0));
    expect(copiesOf((await quantized(model)).model, WEIGHTS)).toBe(2);
  });
});

describe("recurrent layers", () => {
  const recurrent = (op: string, gates: number, directions: number, depth = 32) =>
    sketch({ x: [5, "batch", depth] }, (g) => {
      const weights = [depth, 48].map((size) => g.random([directions, gates * 48, size], 0.5 / Math.sqrt(size)));
      const attributes = { hidden_size: int(48), direction: text(directions > 1 ? "bidirectional" : "reverse") };
      return g.many(op, ["x", ...weights, g.random([directions, gates * 96], 0.1)], 2, attributes);
    });

  it.each([
    ["LSTM", 4, 2],
    ["GRU", 3, 1],
    ["RNN", 1, 2],
  ])("stores the weights of %s as codes, in standard operators", async (op, gates, directions) => {
    for (const result of await expectSmallAndClose(recurrent(op, gates, directions)))
      expect(result.domains).toEqual({});
  });

  it.each([
    [1, 32],
    [2, 32],
    [2, 8],
  ])("runs an LSTM of %i directions and %i inputs on integers, given contrib_ops", async (directions, depth) => {
    const schemes: Params[] = [{}, { kernel: "dynamic", weight_params: { quant_granularity: "Tensor", bits: 7 } }];
    const allowed = schemes.map((params) => ({ ...params, contrib_ops: true }));
    for (const result of await expectSmallAndClose(recurrent("LSTM", 4, directions, depth), undefined, allowed))
      expect(allOps(result)).toContain("DynamicQuantizeLSTM");
  });

  it("follows rules, and says why the weights stay float", async () => {
    const quantize = quantizerOf(recurrent("GRU", 3, 1));
    const halves = await quantize({ layer_type_config: { GRU: { weight: "Float16Spec" } } });
    expect(halves.coverage.layers).toMatchObject([{ op: "GRU", weight: "float16", parameters: 144 * 80 }]);
    expect(halves.coverage.float_weights).toBeUndefined();
    const { coverage } = await quantize({ exclude: ["GRU0"] });
    expect(showCoverage(coverage)).toContain("97.6% are in GRU: the scheme or a rule leaves them float.");
    expect(await quantize.effectiveKey({ exclude: ["GRU0"] })).not.toBe(await quantize.effectiveKey({}));
  });
});

describe("bodies", () => {
  const flag = (value: number): Tensor => ({ type: "bool", dims: [], data: Uint8Array.of(value) });
  const FLAG = { flag: { type: "bool" as const, shape: [] } };
  const bothWays = (model: Model) => randomBatches(model).map((feeds, at) => ({ ...feeds, flag: flag(at) }));
  const LOOP_INPUTS: Graph["inputs"] = [
    { name: "step", type: "int64", shape: [] },
    { name: "going", type: "bool", shape: [] },
    { name: "state", type: "float32" },
  ];
  const loop = (g: Sketch, start: string, step: () => string) =>
    g.op("Loop", [int64Tensor([2], []), "", start], {
      body: body(g, LOOP_INPUTS, () => [g.op("Identity", ["going"]), step()], true),
    });

  const merged = sketch({ ...ROWS, ...FLAG }, (g) => {
    const [up, down] = [g.random([48, 96], 0.15), g.random([48, 96], 0.1)];
    const decode = (x: string) => g.op("MatMul", [g.relu(g.op("MatMul", [x, up])), g.transpose(down, 1, 0)]);
    const branches = {
      then_branch: body(g, [], () => [decode("x")]),
      else_branch: body(g, [], () => [g.op("Add", [decode("x"), "x"])]),
    };
    return [g.op("If", ["flag"], branches), g.op("MatMul", ["x", up])];
  });

  it("stores a weight once for both branches and the main graph", async () => {
    const [qdq, dynamic, , , blockwise, onLoad] = await expectSmallAndClose(merged, bothWays(merged));
    for (const result of [qdq, dynamic, blockwise, onLoad]) expect(copiesOf(result, WEIGHTS)).toBe(2);
    const fusedOps = allOps(await optimized(dynamic));
    expect(fusedOps.filter((op) => /DynamicQuantizeMatMul|MatMulIntegerToFloat/.test(op))).toHaveLength(5);
    expect(allOps(await optimized(blockwise))).toContain("MatMulNBits");
  });

  it("runs 4-bit blocks in a body", async () => {
    const batches = bothWays(merged);
    const result = await quantized(merged, { kernel: "blockwise", weight: "UInt4Spec" }, batches);
    for (const feeds of batches) expect(await result.sqnr(feeds)).toBeGreaterThan(15);
  });

  it("follows rules that name a layer in a body", async () => {
    const quantize = quantizerOf(merged, bothWays(merged));
    const rules = { kernel: "dynamic", specific_layer_config: { "body*MatMul1": { kernel: "float" } } } as const;
    const { coverage, warnings } = await quantize(rules);
    expect(coverage.layers.map(({ kernel }) => kernel)).toEqual(["dynamic", "dynamic", "float", "dynamic", "float"]);
    expect(warnings).toEqual([]);
    expect(await quantize.effectiveKey(rules)).not.toBe(await quantize.effectiveKey({ kernel: "dynamic" }));
  });

  it("quantizes layers, Convs and tables that nested bodies hold themselves", async () => {
    const model = sketch({ ...ROWS, ...FLAG }, (g) =>
      loop(g, "x", () => {
        const convolved = () => g.op("Flatten", [g.conv(g.op("Reshape", ["state", [-1, 48, 1, 1]]), 48, 48)]);
        const branches = {
          then_branch: body(g, [], () => [g.dense(g.relu(g.dense("state", 48, 96)), 96, 48)], true),
          else_branch: body(g, [], () => [convolved()], true),
        };
        return g.op("Add", [g.op("If", ["flag"], branches), g.op("Gather", [g.random([200, 48]), "step"])]);
      }),
    );
    for (const result of await expectSmallAndClose(model, bothWays(model), SCHEMES.slice(0, 2))) {
      expect(allOps(result).filter((op) => op === "MatMulInteger")).toHaveLength(2);
    }
    expect((await quantized(model, PORTABLE, bothWays(model))).coverage.float_parameter_share).toBeLessThan(0.01);
  });

  it("stores the stacked weights that a Scan steps through", async () => {
    const inputs: Graph["inputs"] = ["state", "weight"].map((name) => ({ name, type: "float32" }));
    await expectSmallAndClose(
      sketch(ROWS, (g) => {
        const step = body(g, inputs, () => [g.op("Tanh", [g.op("MatMul", ["state", "weight"])])]);
        return g.op("Scan", ["x", g.random([3, 48, 48], 0.15)], { body: step, num_scan_inputs: int(1) });
      }),
    );
  });
});

describe("other operators", () => {
  it.each([0, 1])(
    "runs Attention on integers (unidirectional: %i), with a mask and a cache",
    async (unidirectional) => {
      const model = fusedModel({ x: [2, 5, 48], past: [2, 2, 4, 3, 12] }, (g) => {
        const lengths = g.name({ type: "int32", dims: [2], data: Int32Array.of(8, 6) });
        const inputs = ["x", g.random([48, 144], 0.1), g.random([144], 0.1), lengths, "past"];
        return fused(
          g,
          "Attention",
          inputs,
          { num_heads: int(4), unidirectional: int(unidirectional), scale: float(0.2) },
          2,
        );
      });
      const results = await expectSmallAndClose(model);
      expect(results.map((result) => allOps(result).includes("QAttention"))).toEqual([
        true,
        true,
        true,
        true,
        false,
        false,
      ]);
    },
  );

  it("stores weights that have no integer kernel as codes", async () => {
    const model = fusedModel({ x: [2, 4, 48], bias: [2, 4, 4, 4] }, (g) => {
      const expert = g.op("ArgMax", [g.op("Reshape", [g.op("Slice", ["bias", [0, 0, 0], [1, 1, 1], [0, 1, 2]]), [4]])]);
      return [
        ...fused(g, "Attention", ["x", g.random([48, 144], 0.1), g.random([144]), "", "", "bias"], {
          num_heads: int(4),
        }),
        g.op("Einsum", ["x", g.random([4, 48, 24])], { equation: text("bhd,hde->bhe") }),
        g.op("MatMul", ["x", g.op("Gather", [g.random([4, 48, 32]), expert])]),
      ];
    });
    await expectSmallAndClose(model);
    expect((await quantized(model)).coverage.float_parameter_share).toBeLessThan(0.02);
  });

  it("keeps a large constant that is not a weight exact, and names its operator", async () => {
    const model = sketch({ x: ["batch", 40, 48] }, (g) => g.dense(g.op("Add", ["x", g.random([40, 48])]), 48, 8));
    const { coverage } = await quantized(model, { kernel: "dynamic" });
    expect(coverage.float_weights?.[0]).toEqual({
      op: "Add",
      share: 1920 / (1920 + 384 + 8),
      reason: expect.stringContaining("no layer multiplies by them"),
    });
  });
});
