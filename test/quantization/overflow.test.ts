import { describe, expect, it } from "vitest";
import { int, type Model } from "../../src/onnx/graph.js";
import { floatTensor, numbersOf, type Tensor } from "../../src/onnx/tensor.js";
import type { Params } from "../../src/quantization/config/params.js";
import { randomTensor, runModel } from "../support/models.js";
import { PORTABLE, quantizerOf } from "../support/quantizing.js";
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
    const { model, coverage } = await quantize({ weight_params: { quant_granularity: "Channel" } });
    expect(largestPairSum(model, order)).toBeGreaterThan(32767);
    expect(coverage.overflow_layers).toHaveLength(1);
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
    // The setting makes a difference only on a CPU without VNNI; the sums above stand in for one elsewhere.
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
