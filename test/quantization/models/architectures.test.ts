import { describe, expect, it } from "vitest";
import { floatTensor, numbersOf, type Tensor } from "../../../src/onnx/tensor.js";
import { NAMED_VALUES, type Params } from "../../../src/quantization/config/params.js";
import { ARCHITECTURES, tokenBatch } from "../../support/architectures.js";
import { runModel, sqnr } from "../../support/models.js";
import { countOf, optimized, PORTABLE, quantized, quantizerOf, worstSqnr } from "../../support/quantizing.js";

describe.each(Object.entries(ARCHITECTURES))("a small %s", (_, make) => {
  const { model, batches } = make();
  const quantize = quantizerOf(model, batches);

  it("runs every Conv, Gemm and MatMul on an integer kernel", async () => {
    const result = await quantize();
    const running = await optimized(result.bytes);
    expect(running.graph.nodes.filter(({ op }) => /^(Fused)?(Conv|Gemm|MatMul)$/.test(op))).toEqual([]);
    expect(
      running.graph.nodes.filter(({ op }) => /^(QLinearConv|QGemm|QLinearMatMul|MatMulIntegerToFloat)$/.test(op)),
    ).toHaveLength(
      result.coverage.layers.filter(({ op }) => !["Gather", "LSTM"].includes(op) && op !== "ConvTranspose").length,
    );
    expect(result.warnings).toEqual([]);
    expect(await result.sqnr()).toBeGreaterThan(30);
  });

  it("rounds more tensors from inputs to fused to all, and stays close to float", async () => {
    const counts = [];
    for (const placement of ["inputs", "fused", "all"] as const) {
      const result = await quantize({ ...PORTABLE, placement });
      expect(await result.sqnr(), placement).toBeGreaterThan(27);
      counts.push(countOf(result.model, "QuantizeLinear"));
    }
    expect(counts).toEqual(counts.toSorted((a, b) => a - b));
    expect(counts[0]).toBeLessThan(counts[2]);
  });

  it.each<Params>([
    { smooth_alpha: 0.5 },
    { balance_channels: 1 },
    { smooth_alpha: 1, balance_channels: 0.5, cle_algo: "cle", OptimizeModel: false },
  ])("keeps its float outputs under %o", async (params) => {
    const { plan, sqnr: score } = await quantize({ ...PORTABLE, ...params });
    expect(await worstSqnr(model, plan.network.model, batches[1])).toBeGreaterThan(100);
    expect(await score()).toBeGreaterThan(28);
  });
});

// The runtime's optimizer looks for patterns around Q/DQ, and fails on some of them in the rarer types.
describe.each(["bert", "mobilenet", "unet"] as const)("the rarer formats in a small %s", (name) => {
  const { model, batches } = ARCHITECTURES[name]();
  const quantize = quantizerOf(model, batches);

  it.each(["Int8Spec", "Int16Spec", "UInt4Spec", "Float8Spec", "BFP16Spec"] as const)(
    "loads and runs with %s",
    async (spec) => {
      const floor = /4/.test(spec) ? 2 : /8|BFP/.test(spec) ? 16 : 26;
      const grouped = { quant_granularity: "Group", group_size: 16 } as const;
      for (const params of [
        { ...PORTABLE, activation: spec },
        { weight: spec, weight_params: grouped },
        {
          activation: spec,
          weight: spec,
          weight_params: { reduce_range: "pairs" },
          placement: "all",
          quantize_outputs: true,
        },
      ] satisfies Params[]) {
        expect(await (await quantize(params)).sqnr(), JSON.stringify(params)).toBeGreaterThan(floor);
      }
    },
  );
});

it("keeps a detector's scores, which share an output with boxes in pixels", async () => {
  const { model, batches } = ARCHITECTURES.detector();
  const scoresOf = (outputs: Record<string, Tensor>) =>
    floatTensor(numbersOf(Object.values(outputs)[0]).filter((_, at) => Math.floor(at / 80) % 7 >= 4));
  const exact = scoresOf(await runModel(model, batches[0]));
  for (const placement of NAMED_VALUES.placement) {
    const { bytes } = await quantized(model, { ...PORTABLE, placement, quantize_outputs: true }, batches);
    expect(sqnr(exact, scoresOf(await runModel(bytes, batches[0])))).toBeGreaterThan(30);
  }
});

it.each(NAMED_VALUES.calibration_method)("calibrates by %s on samples of different lengths", async (method) => {
  const { model, batches } = ARCHITECTURES.bert();
  const result = await quantized(model, { ...PORTABLE, activation_params: { calibration_method: method } }, batches);
  expect(await result.sqnr(tokenBatch(20, 3))).toBeGreaterThan(20);
});
