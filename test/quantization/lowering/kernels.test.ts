import { describe, expect, it } from "vitest";
import { type FloatTensor, floatTensor } from "../../../src/onnx/tensor.js";
import type { Params } from "../../../src/quantization/config/params.js";
import { randomTensor, runModel, sqnr } from "../../support/models.js";
import { countOf, optimized, PORTABLE, quantized, quantizerOf } from "../../support/quantizing.js";
import { sketch } from "../../support/sketch.js";
import { BYTE_WEIGHTS, gemm, KERNELS, lookUp, MLP, NIBBLE_WEIGHTS, roundedMatrix } from "./support.js";

/** 80 inputs end in half a block of 32. */
const [ROWS, DEPTH, WIDTH] = [6, 80, 24];

function roundToBytes(values: number[], among = values): number[] {
  const [low, high] = [Math.min(0, ...among), Math.max(0, ...among)];
  const scale = (high - low) / 255 || 1;
  const zeroPoint = Math.round(-low / scale);
  return values.map((value) => (Math.min(255, Math.max(0, Math.round(value / scale) + zeroPoint)) - zeroPoint) * scale);
}

/** What each kernel makes of one row of its input. Only on its int8 path does MatMulNBits round in blocks. */
const ROUNDED_ROW: Record<(typeof KERNELS)[number], (row: number[], all: number[]) => number[]> = {
  dynamic: roundToBytes,
  dynamic_per_token: (row) => roundToBytes(row),
  blockwise: (row) =>
    row.map((value, at) => {
      const scale = Math.max(...row.slice(at - (at % 32), at - (at % 32) + 32).map(Math.abs)) / 127 || 1;
      return Math.round(value / scale) * scale;
    }),
  float: (row) => row,
};

const LAYERS = {
  MatMul: sketch({ x: ["batch", "tokens", DEPTH] }, (g) => g.dense("x", DEPTH, WIDTH)),
  Gemm: sketch({ x: ["batch", DEPTH] }, (g) => gemm(g, "x", DEPTH, WIDTH)),
};

/** Rows of several sizes: one of zeros, one that is all positive, and one that is all negative. */
const INPUT = [...randomTensor([ROWS, DEPTH]).data].map((value, at) => {
  return [0, Math.abs(value), -Math.abs(value), 4 * value, value + 1, value / 4][Math.floor(at / DEPTH)];
});

const INTEGER_KERNELS = ["DynamicQuantizeMatMul", "MatMulIntegerToFloat", "MatMulNBits"];

describe.each(KERNELS)("%s", (kernel) => {
  const weights = [...BYTE_WEIGHTS];
  if (!kernel.startsWith("dynamic")) weights.push(...NIBBLE_WEIGHTS);
  if (kernel !== "blockwise") weights.push(["one scale", { weight_params: { quant_granularity: "Tensor" } }]);
  for (const group_size of kernel === "float" ? [16, 32] : []) {
    weights.push([
      `groups of ${group_size}`,
      { weight: "UInt4Spec", weight_params: { quant_granularity: "Group", group_size } },
    ]);
  }

  describe.each(["MatMul", "Gemm"] as const)("in a %s", (op) => {
    it.each(weights)("matches a brute-force product, and runs as one kernel, with %s", async (_, params) => {
      const { bytes, plan, model } = await quantized(LAYERS[op], { kernel, ...params });
      const weight = roundedMatrix(plan, `${op}0`);
      const bias = (LAYERS[op].graph.initializers.get("c1") as FloatTensor).data;
      const expected = Array.from({ length: ROWS }, (_row, row) => {
        const inputs = ROUNDED_ROW[kernel](INPUT.slice(row * DEPTH, (row + 1) * DEPTH), INPUT);
        return [...bias].map((start, column) =>
          inputs.reduce(
            (sum, value, at) => sum + value * (op === "Gemm" ? weight(column, at) : weight(at, column)),
            start,
          ),
        );
      });
      const x = floatTensor(INPUT, op === "Gemm" ? [ROWS, DEPTH] : [2, ROWS / 2, DEPTH]);
      const [actual] = Object.values(await runModel(bytes, { x }));
      expect(sqnr(floatTensor(expected.flat()), actual)).toBeGreaterThan(90);
      expect(model.graph.nodes.every(({ domain }) => domain === "")).toBe(true);

      const { nodes } = (await optimized(bytes)).graph;
      const products = nodes.filter((node) => /MatMul|Gemm/.test(node.op));
      expect(products).toHaveLength(1);
      expect(INTEGER_KERNELS.includes(products[0].op)).toBe(kernel !== "float");
      // Nothing that unpacks the weights is left to run.
      if (kernel === "dynamic_per_token")
        expect(nodes.filter((node) => /Gather|Transpose|Expand/.test(node.op))).toEqual([]);
      else expect(nodes.filter((node) => node.op !== "Add")).toHaveLength(1);
    });
  });

  it.each<Params>([{ smooth_alpha: 0.5 }, { algorithms: "gptq" }, { bias_correction: true }, { compact: true }])(
    "stays close to float with %j",
    async (params) => {
      expect(await (await quantized(MLP, { kernel, ...params })).sqnr()).toBeGreaterThan(33);
    },
  );

  it.each([
    ["directly", 64, false],
    ["past a Reshape", 64, true],
    ["unless a Reshape changes the width", 32, true],
  ])("folds smoothing into a LayerNorm %s", async (_, width, reshapes) => {
    const model = sketch({ x: ["batch", "tokens", 64] }, (g) => {
      const normalized = g.layerNorm("x", 64);
      return g.dense(reshapes ? g.op("Reshape", [normalized, [-1, width]]) : normalized, width, 8);
    });
    const quantize = quantizerOf(model);
    const [plain, smoothed] = [await quantize({ kernel }), await quantize({ kernel, smooth_alpha: 0.5 })];
    expect(smoothed.bytes).not.toEqual(plain.bytes);
    expect(countOf(smoothed.model, "Mul") - countOf(plain.model, "Mul")).toBe(width === 64 ? 0 : 1);
    expect(await smoothed.sqnr()).toBeGreaterThan(33);
  });

  it.each([
    ["a vector", sketch({ x: [64] }, (g) => g.dense("x", 64, 8))],
    ["one output", sketch({ x: [2, 16, 64] }, (g) => g.dense("x", 64, 1))],
    ["one output of one block", sketch({ x: [2, 16, 16] }, (g) => g.dense("x", 16, 1))],
    ["one input", sketch({ x: [2, 16, 1] }, (g) => g.dense("x", 1, 8))],
    ["fixed shapes", sketch({ x: [2, 5, 64] }, (g) => g.dense(g.relu(g.dense("x", 64, 64)), 64, 8))],
    [
      "a transposed input",
      sketch({ x: [2, 64, 64] }, (g) => g.transpose(g.dense(g.transpose("x", 0, 2, 1), 64, 64), 0, 2, 1)),
    ],
    ["a stack of matrices", sketch({ x: [2, 5, 64] }, (g) => g.op("MatMul", ["x", g.random([2, 64, 8])]))],
    ["a computed bias", sketch({ x: [4, 64] }, (g) => g.op("Gemm", ["x", g.random([64, 64], 0.1), "x"]))],
  ])("takes a layer with %s", async (_, model) => {
    expect(await (await quantized(model, { kernel })).sqnr()).toBeGreaterThan(33);
  });

  it("runs on its own kernel where shapes are fixed", async () => {
    const model = sketch({ x: [2, 5, 64] }, (g) => g.dense(g.op("Gelu", [g.dense("x", 64, 64)]), 64, 8));
    const { nodes } = (await optimized((await quantized(model, { kernel })).bytes)).graph;
    expect(nodes.filter(({ op }) => INTEGER_KERNELS.includes(op))).toHaveLength(kernel === "float" ? 0 : 2);
  });

  it("mixes with static layers on either side", async () => {
    const model = sketch({ x: ["batch", "tokens", 64] }, (g) => {
      const first = g.relu(g.dense("x", 64, 64));
      return [g.dense(g.relu(g.dense(first, 64, 64)), 64, 8), g.dense(first, 64, 8)];
    });
    for (const placement of ["fused", "all"] as const) {
      const result = await quantized(model, {
        weight_params: { reduce_range: "pairs" },
        placement,
        specific_layer_config: { MatMul1: { kernel } },
      });
      expect(result.coverage.layers.map((layer) => layer.kernel)).toEqual([undefined, kernel, undefined, undefined]);
      expect(await result.sqnr()).toBeGreaterThan(28);
      expect(countOf(await optimized(result.bytes), "MatMul")).toBe(kernel === "float" ? 1 : 0);
    }
  });

  it("reads the rows of a static table that has one scale", async () => {
    const model = sketch({ x: [4, 8] }, (g) => g.dense(lookUp(g, g.random([50, 64])), 64, 8));
    const result = await quantized(model, { specific_layer_config: { MatMul0: { kernel } } });
    expect(await result.sqnr()).toBeGreaterThan(30);
  });
});

it("a Conv beside dynamic layers computes in float, or in integers if activations are named", async () => {
  const quantize = quantizerOf(sketch({ x: [4, 8, 8, 8] }, (g) => g.dense(g.conv(g.conv("x", 8, 8), 8, 8), 8, 8)));
  const [float, mixed] = [
    await quantize({ kernel: "dynamic" }),
    await quantize({ ...PORTABLE, kernel: "dynamic", activation: "UInt8Spec" }),
  ];
  expect(float.coverage.layers.map(({ activation }) => activation)).toEqual(["float32", "float32", "dynamic uint8"]);
  expect(mixed.coverage.layers.map(({ activation }) => activation)).toEqual(["uint8", "uint8", "dynamic uint8"]);
  expect(countOf(await optimized(mixed.bytes), "QLinearConv")).toBe(2);
  expect(await mixed.sqnr()).toBeGreaterThan(28);
});

it("with a scale for each token, a token's result does not depend on the others", async () => {
  const { bytes } = await quantized(LAYERS.Gemm, { kernel: "dynamic_per_token" });
  const lastRowOf = async (values: number[]) => {
    const [{ data }] = Object.values(await runModel(bytes, { x: floatTensor(values, [values.length / DEPTH, DEPTH]) }));
    return data.slice(-WIDTH);
  };
  expect(await lastRowOf(INPUT)).toEqual(await lastRowOf(INPUT.slice(-DEPTH)));
  expect(await lastRowOf([])).toHaveLength(0);
});
