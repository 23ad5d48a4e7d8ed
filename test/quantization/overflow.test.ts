import { describe, expect, it } from "vitest";
import { createNode, int, type Model } from "../../src/onnx/graph.js";
import { floatTensor, numbersOf, type Tensor } from "../../src/onnx/tensor.js";
import type { Params } from "../../src/quantization/config/params.js";
import { parseParams } from "../../src/quantization/config/scheme.js";
import { buildModel, node, randomTensor, runModel } from "../support/models.js";
import { optimized, PORTABLE, quantizerOf } from "../support/quantizing.js";
import { type Sketch, sketch } from "../support/sketch.js";

/** For each output channel, the indices of its weights in the order that the kernels multiply them. */
type Order = (dims: readonly number[]) => number[][];

const upTo = (length: number) => [...Array(length).keys()];
const filters: Order = ([outputs, inputs, ...kernel]) => {
  const taps = kernel.reduce((a, b) => a * b, 1);
  return upTo(outputs).map((out) =>
    upTo(taps).flatMap((tap) => upTo(inputs).map((at) => (out * inputs + at) * taps + tap)),
  );
};
const columns: Order = ([inputs, outputs]) => upTo(outputs).map((out) => upTo(inputs).map((at) => at * outputs + out));

/** The largest sum that VPMADDUBSW could be asked to hold in an int16. */
function largestPairSum({ graph }: Model, order: Order) {
  const [stored] = [...graph.initializers.values()].filter(({ type, dims }) => type === "int8" && dims.length > 1);
  const codes = numbersOf(stored);
  const sums = order(stored.dims).flatMap((row) =>
    upTo(row.length >> 1).map((pair) => 255 * Math.abs(codes[row[2 * pair]] + codes[row[2 * pair + 1]])),
  );
  return Math.max(...sums);
}

/** Where each of the runtime's integer kernels takes its weights. */
const WEIGHT_INPUT: Record<string, number> = {
  QLinearConv: 3,
  QGemm: 3,
  MatMulIntegerToFloat: 1,
  DynamicQuantizeMatMul: 1,
};

/**
 * Emulates a CPU without VNNI on the integer kernel that the runtime picks, with every activation at 255.
 * Returns the output channels whose accumulator comes out wrong.
 */
async function saturatedChannels(bytes: Uint8Array, order: Order) {
  const { graph } = await optimized(bytes);
  const kernels = graph.nodes.filter(({ op }) => op in WEIGHT_INPUT);
  expect(kernels).toHaveLength(1);
  const weights = graph.initializers.get(kernels[0].inputs[WEIGHT_INPUT[kernels[0].op]]) as Tensor;
  const codes = numbersOf(weights);
  const accumulate = (row: number[], limit: number) =>
    upTo(row.length >> 1)
      .map((pair) => 255 * (codes[row[2 * pair]] + codes[row[2 * pair + 1]]))
      .reduce((sum, product) => sum + Math.max(-limit, Math.min(product, limit - 1)), 0);
  return order(weights.dims).flatMap((row, channel) =>
    accumulate(row, 2 ** 15) === accumulate(row, Infinity) ? [] : [channel],
  );
}

/** Whether this CPU's own kernels saturate. */
async function cpuSaturates() {
  const model = buildModel({
    inputs: { x: [4, 2] },
    nodes: [
      createNode("DynamicQuantizeLinear", ["x"], ["codes", "scale", "zero"]),
      node("MatMulInteger", ["codes", "w"], "sum"),
      node("Cast", ["sum"], "y", { to: int(1) }),
    ],
    constants: { w: { type: "int8", dims: [2, 16], data: new Int8Array(32).fill(127) } },
  });
  const { y } = await runModel(model, { x: floatTensor(new Float32Array(8).fill(1), [4, 2]) });
  return y.data[0] !== 2 * 255 * 127;
}

describe.each<[string, number[], Order, (g: Sketch) => string]>([
  ["a Conv", [4, 16, 6, 6], filters, (g) => g.conv("x", 16, 16)],
  ["a Conv of three channels", [4, 3, 6, 6], filters, (g) => g.conv("x", 3, 16)],
  ["a pointwise Conv", [4, 15, 6, 6], filters, (g) => g.conv("x", 15, 16, { size: 1 })],
  ["a grouped Conv", [4, 12, 6, 6], filters, (g) => g.conv("x", 12, 16, { group: 4 })],
  ["a Gemm", [32, 301], filters, (g) => g.op("Gemm", ["x", g.random([16, 301])], { transB: int(1) })],
  ["a MatMul", [4, 8, 301], columns, (g) => g.op("MatMul", ["x", g.random([301, 16])])],
])("%s", (_, shape, order, layer) => {
  // Most activations are at the top of their range, where overflow happens.
  const x = floatTensor(
    randomTensor(shape).data.map((value) => Number(value > -1)),
    shape,
  );
  const quantize = quantizerOf(
    sketch({ x: shape }, (g) => g.op("Neg", [layer(g)])),
    [{ x }],
  );
  const precise = (bytes: Uint8Array): Promise<Record<string, Tensor>> =>
    runModel(bytes, { x }, { settings: { x64quantprecision: "1" } });

  it("is reported when it can overflow", async () => {
    const { model, bytes, coverage } = await quantize({ weight_params: { quant_granularity: "Channel" } });
    expect(largestPairSum(model, order)).toBeGreaterThan(32767);
    expect(coverage.overflow_layers).toHaveLength(1);
    // Both checks of the next test do see an overflow where there is one.
    expect(await saturatedChannels(bytes, order)).not.toEqual([]);
    if (await cpuSaturates()) expect(await runModel(bytes, { x })).not.toEqual(await precise(bytes));
  });

  it.each<Params>([
    PORTABLE,
    { weight_params: { reduce_range: "pairs", calibration_method: "MinMSE" } },
    { weight_params: { reduce_range: "pairs", symmetric: false }, activation: "Int8Spec" },
    { weight_params: { reduce_range: true } },
    { ...PORTABLE, algorithms: "gptq" },
  ])("cannot overflow with %j", async (params) => {
    const { model, bytes, coverage } = await quantize(params);
    expect(largestPairSum(model, order)).toBeLessThanOrEqual(32767);
    expect(coverage.overflow_layers).toEqual([]);
    expect(await saturatedChannels(bytes, order)).toEqual([]);
    // Only a CPU without VNNI can fail this comparison. The emulation above can fail on any CPU.
    expect(await runModel(bytes, { x })).toEqual(await precise(bytes));
  });

  it("keeps more precision with pairs than with 7 bits", async () => {
    const [pairs, seven] = [
      await quantize(),
      await quantize({ weight_params: { quant_granularity: "Channel", reduce_range: true } }),
    ];
    expect(pairs.coverage.layers[0].weight_sqnr).toBeGreaterThan((seven.coverage.layers[0].weight_sqnr as number) + 2);
  });
});

it("guards and reports a stack of matrices too", async () => {
  const quantize = quantizerOf(sketch({ x: [2, 8, 16] }, (g) => g.op("MatMul", ["x", g.random([2, 16, 4])])));
  expect((await quantize({})).coverage.overflow_layers).toEqual(["MatMul0"]);
  const { model, coverage } = await quantize();
  const codes = [...model.graph.initializers.values()].filter(({ type }) => type === "int8").flatMap(numbersOf);
  expect([coverage.overflow_layers, Math.max(...codes.map(Math.abs))]).toEqual([[], 63]);
});

// MatMulNBits needs no limit: without VNNI it multiplies each 8-bit weight alone, and 4-bit weights are too small.
describe.each(["dynamic", "dynamic_per_token"] as const)("kernel: %s", (kernel) => {
  describe.each([
    ["a MatMul", (g: Sketch) => g.op("MatMul", ["x", g.random([301, 16])])],
    ["a Gemm", (g: Sketch) => g.op("Gemm", ["x", g.random([16, 301])], { transB: int(1) })],
  ])("in %s", (_, layer) => {
    const quantize = quantizerOf(sketch({ x: [256, 301] }, layer));

    it("is reported when it can overflow", async () => {
      const { bytes, coverage } = await quantize({ kernel, weight_params: { reduce_range: false } });
      expect(await saturatedChannels(bytes, columns)).not.toEqual([]);
      expect(coverage.overflow_layers).toHaveLength(1);
    });

    it.each<object>([
      {},
      { smooth_alpha: 0.5 },
      { algorithms: "gptq" },
      { algorithms: "gptq", gptq_params: { sequential: false } },
      { weight_params: { symmetric: false } },
      { weight_params: { symmetric: false }, algorithms: "gptq" },
      { weight_params: { symmetric: false }, algorithms: "gptq", gptq_params: { sequential: false } },
      { weight_params: { symmetric: false, bits: 7 } },
      { weight_params: { scale_type: "Float16" } },
    ])("cannot overflow with %j", async (params) => {
      const { bytes, coverage } = await quantize(parseParams({ kernel, ...params }));
      expect(await saturatedChannels(bytes, columns)).toEqual([]);
      expect(coverage.overflow_layers).toEqual([]);
    });
  });
});
