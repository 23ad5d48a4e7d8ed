import { readdirSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { encodeModel } from "../../../src/onnx/encode.js";
import { int, ints, type Model } from "../../../src/onnx/graph.js";
import { floatTensor, int64Tensor } from "../../../src/onnx/tensor.js";
import { parseParams } from "../../../src/quantization/config/scheme.js";
import { Quantizer } from "../../../src/quantization/pipeline.js";
import type { Tensors } from "../../../src/runtime/session.js";
import { UNCONTROLLED } from "../../../src/util/control.js";
import { StepCache } from "../../../src/util/step-cache.js";
import { buildModel, datasetOf, node, randomTensor, runModel } from "../../support/models.js";
import { quantizerOf } from "../../support/quantizing.js";
import { scratchFolder } from "../../support/scratch.js";

const GPTQ = { algorithms: "gptq", gptq_params: { sequential: false, data_size: 10_000 } };

/** Each value is 0.95 of the one before it along the last axis, plus noise. The channels on `axis` differ in size. */
function correlated(dims: number[], seed: number, axis = dims.length - 1) {
  const { data } = randomTensor(dims, seed);
  const [width, inner] = [dims[dims.length - 1], dims.slice(axis + 1).reduce((a, b) => a * b, 1)];
  for (let at = 0; at < data.length; at++) if (at % width) data[at] = 0.95 * data[at - 1] + 0.31 * data[at];
  return floatTensor(
    data.map((value, at) => (value + 0.5) * (1 + ((Math.floor(at / inner) % dims[axis]) % 3))),
    dims,
  );
}

const batchesOf = (dims: number[], count = 8, axis?: number): Tensors[] =>
  Array.from({ length: count }, (_, seed) => ({ x: correlated(dims, seed, axis) }));

const dense = (inputs: number, outputs: number) =>
  buildModel({
    inputs: { x: ["n", inputs] },
    nodes: [node("MatMul", ["x", "w"], "product"), node("Add", ["product", "b"], "y")],
    constants: { w: randomTensor([inputs, outputs], "w"), b: randomTensor([outputs], "b") },
  });

/** How many dB `tuning` gains over rounding to nearest, on data that calibration did not see. */
async function gain(model: Model, batches: Tensors[], params: object, tuning: object = GPTQ) {
  const [unseen, ...seen] = batches;
  const quantize = quantizerOf(model, seen);
  return (
    (await (await quantize({ ...params, ...tuning })).sqnr(unseen)) - (await (await quantize(params)).sqnr(unseen))
  );
}

function quantizerIn(folder: string, model: Model, batches: Tensors[]) {
  return new Quantizer({
    identity: "test",
    loadModel: () => model,
    sample: () => batches[0],
    openCalibration: () => datasetOf(batches),
    seed: 0,
    runtime: "cpu",
    cache: new StepCache({ results: folder, claims: join(folder, "claims") }, 0),
    scratch: folder,
  });
}

describe("GPTQ on the float model's Hessians", () => {
  test.each([
    ["qdq", { weight: "Int4Spec" }],
    ["dynamic", { weight_params: { bits: 4 } }],
    ["dynamic_per_token", { weight: "UInt8Spec", weight_params: { bits: 5 } }],
    ["blockwise", { weight: "UInt4Spec", weight_params: { group_size: 16, scale_type: "Float16" } }],
    ["float", { weight_params: { bits: 3, quant_granularity: "Group", group_size: 7 } }],
    ["float", { smooth_alpha: 0.8 }],
    ["dynamic", { weight_params: { bits: 4 }, smooth_alpha: 1, bias_correction: true }],
  ])("gains with kernel %s and %j", async (kernel, params) => {
    expect(await gain(dense(150, 20), batchesOf([128, 150]), { kernel, ...params })).toBeGreaterThan(6);
  });

  test.each([
    ["Conv", [8, 6, 3, 3], { pads: ints([1, 1, 1, 1]), strides: ints([2, 1]) }],
    ["Conv", [4, 3, 3, 5], { group: int(2) }],
    ["Conv", [6, 1, 3, 5], { group: int(6) }],
    ["ConvTranspose", [6, 4, 2, 5], { group: int(2) }],
  ])("gains on a %s with weights %j", async (op, dims, attributes) => {
    const model = buildModel({
      inputs: { x: ["n", 6, 8, 24] },
      nodes: [node(op, ["x", "w"], "y", attributes)],
      constants: { w: randomTensor(dims, "w") },
    });
    for (const weight_params of [{ quant_granularity: "Channel" }, { quant_granularity: "Group", group_size: 3 }]) {
      const params = { weight: "Int4Spec", weight_params, smooth_alpha: 0.5 };
      expect(await gain(model, batchesOf([4, 6, 8, 24], 5, 1), params)).toBeGreaterThan(3);
    }
  });

  test.each([GPTQ, { algorithms: "awq" }])("follows equalization and smoothing together, with %j", async (tuning) => {
    // The second layer's inputs differ a hundredfold in size until they are equalized, and they are far from centred.
    const uneven = floatTensor(
      randomTensor([6, 48], "v").data.map((value, at) => value * 10 ** (at % 3)),
      [6, 48],
    );
    const model = buildModel({
      inputs: { x: ["n", 6] },
      nodes: [node("Gemm", ["x", "v", "a"], "h"), node("Relu", ["h"], "r"), node("Gemm", ["r", "w", "b"], "y")],
      constants: { v: uneven, a: randomTensor([48], "a"), w: randomTensor([48, 32], "w"), b: randomTensor([32], "b") },
    });
    const params = { kernel: "float", weight: "Int4Spec", exclude: "h", cle_algo: "cle", smooth_alpha: 0.3 };
    const batches = [0, 1, 2].map((seed) => ({ x: randomTensor([256, 6], seed, 1, 2) }));
    expect(await gain(model, batches, params, tuning)).toBeGreaterThan(4);
  });

  test("gains on a layer of several blocks of inputs and several runs of outputs", async () => {
    const params = { kernel: "float", weight: "Int4Spec" };
    expect(await gain(dense(1700, 530), batchesOf([256, 1700], 7), params)).toBeGreaterThan(5);
  });

  test("keeps every pair of codes from overflowing", async () => {
    const model = dense(64, 40);
    // Weights of nearly one size put every pair at the limit.
    model.graph.initializers.set("w", randomTensor([64, 40], "w", 0.002, 1));
    const { plan } = await quantizerOf(model, batchesOf([64, 64]))({ kernel: "dynamic", ...GPTQ } as object);
    const codes = [...plan.constants.values()].flat()[0].weight.stored.data as Int8Array;
    const sums = Array.from({ length: 32 * 40 }, (_, at) => {
      const first = Math.floor(at / 40) * 80 + (at % 40);
      return codes[first] + codes[first + 40];
    });
    expect(Math.max(...sums)).toBe(128);
  });

  test("does little harm with far fewer rows than inputs", async () => {
    const batches = [256, 12, 12].map((rows, seed) => ({ x: randomTensor([rows, 200], seed) }));
    expect(await gain(dense(200, 64), batches, { kernel: "float", weight: "Int4Spec" })).toBeGreaterThan(-0.6);
  });

  test.each([GPTQ, { algorithms: "awq" }])("cancels the mean error through the bias, with %j", async (tuning) => {
    const [model, x] = [dense(16, 4), randomTensor([15, 16], 0, 1, 5)];
    const params = { kernel: "float", weight: "Int4Spec", smooth_alpha: 0.5, ...tuning };
    const { bytes } = await quantizerOf(model, [{ x }])(params as object);
    const [exact, rounded] = [(await runModel(model, { x })).y.data, (await runModel(bytes, { x })).y.data];
    const errors = Array.from(exact as Float32Array, (value, at) => value - Number(rounded[at]));
    expect(errors.filter((_, at) => at % 4 === 1).reduce((a, b) => a + b) / 15).toBeCloseTo(0, 2);
  });

  test.each([true, false])("ignores what padding holds, with sequential: %s", async (sequential) => {
    const model = dense(12, 8);
    model.graph.inputs = [
      { name: "x", type: "float32", shape: ["n", "s", 12] },
      { name: "attention_mask", type: "int64", shape: ["n", "s"] },
    ];
    const kept = Array.from({ length: 160 }, (_, at) => Number(at % 10 < 6));
    const bytesWith = async (padding: number) => {
      const values = correlated([16, 10, 12], 0).data.map((value, at) => (kept[Math.floor(at / 12)] ? value : padding));
      const batch = { x: floatTensor(values, [16, 10, 12]), attention_mask: int64Tensor(kept, [16, 10]) };
      const params = { kernel: "float", weight: "Int4Spec", algorithms: "gptq", gptq_params: { sequential } };
      return (await quantizerOf(model, [batch])(params as object)).bytes;
    };
    expect(await bytesWith(50)).toEqual(await bytesWith(0));
  });

  test("computes one factor for all smoothings and threads, and leaves no rows behind", async () => {
    const [model, batches, folder] = [dense(20, 8), batchesOf([16, 20]), scratchFolder()];
    const build = async (smooth_alpha: number, where = folder) => {
      const params = parseParams({ kernel: "dynamic", smooth_alpha, ...GPTQ });
      return encodeModel((await quantizerIn(where, model, batches).quantize(params, UNCONTROLLED)).model);
    };
    const [, together] = await Promise.all([build(0.3), build(0.7), build(0.7)]);
    expect(together).toEqual(await build(0.7, scratchFolder()));
    const count = (step: string) => readdirSync(folder).filter((name) => name.startsWith(step)).length;
    expect(["hessian", "gptq", "rows"].map(count)).toEqual([1, 2, 0]);
  });

  test.each([400, 64])("predicts its own gain from batches of %i rows", async (rows) => {
    const [model, batches] = [dense(300, 64), batchesOf([rows, 300])];
    const quantizer = quantizerIn(scratchFolder(), model, batches.slice(1));
    const [shares] = (await quantizer.conditionalShares(parseParams(GPTQ), UNCONTROLLED)).values();
    const power = (channel: number) => (1 + (channel % 3)) ** 2;
    const [before, after] = [() => 1, (at: number) => shares[at]].map((share) =>
      shares.reduce((sum, _, at) => sum + share(at) * power(at), 0),
    );
    expect(Math.abs(10 * Math.log10(before / after) - (await gain(model, batches, { kernel: "float" })))).toBeLessThan(
      1,
    );
  });

  test("refuses rounds of coordinate descent", async () => {
    const params = { algorithms: "gptq", gptq_params: { sequential: false, rounds: 2 } };
    await expect(quantizerOf(dense(4, 4))(params as object)).rejects.toThrow("Remove rounds");
  });
});

describe("AWQ", () => {
  const awq = (options: object = {}) => ({ algorithms: "awq", awq_params: { update_bias: false, ...options } });
  /** Every 16th channel on axis 1 is 30 times as large as the others. */
  const withOutliers = (dims: number[]): Tensors[] =>
    [0, 1, 2, 3].map((seed) => {
      const inner = dims.slice(2).reduce((a, b) => a * b, 1);
      const { data } = randomTensor(dims, seed);
      return {
        x: floatTensor(
          data.map((value, at) => (Math.floor(at / inner) % 16 ? value : 30 * value)),
          dims,
        ),
      };
    });

  test.each([
    ["qdq", { weight: "Int4Spec", weight_params: { quant_granularity: "Channel" } }],
    ["dynamic", {}],
    ["dynamic_per_token", { weight_params: { bits: 4 } }],
    ["blockwise", { weight: "UInt4Spec", weight_params: { scale_type: "Float16" } }],
    ["float", { layer_type_config: { MatMul: { weight_params: { bits: 3 } } } }],
  ])("scales the large channels with kernel %s", async (kernel, params) => {
    const scaled = await gain(dense(64, 100), withOutliers([64, 64]), { kernel, ...params }, awq({ clip_steps: 0 }));
    expect(scaled).toBeGreaterThan(3);
  });

  test.each([
    ["Conv", [8, 16, 3, 3]],
    ["ConvTranspose", [32, 6, 2, 2]],
  ])("scales and clips a grouped %s", async (op, dims) => {
    const model = buildModel({
      inputs: { x: ["n", 32, 6, 6] },
      nodes: [node(op, ["x", "w"], "y", { group: int(2) })],
      constants: { w: randomTensor(dims, "w") },
    });
    const params = { kernel: "float", weight_params: { bits: 3, quant_granularity: "Group", group_size: 16 } };
    const gainWith = (options: object) => gain(model, withOutliers([4, 32, 6, 6]), params, awq(options));
    const [scaled, both] = [await gainWith({ clip_steps: 0 }), await gainWith({})];
    expect(scaled).toBeGreaterThan(3);
    expect(both).toBeGreaterThan(scaled + 0.3);
  });

  test("clips each channel where trying every range on the data does", async () => {
    const [model, { x }] = [dense(24, 12), batchesOf([2000, 24], 1)[0]];
    const params = { kernel: "float", weight_params: { bits: 3 }, ...awq({ scale_steps: 0, clip_steps: 5 }) };
    const { plan } = await quantizerOf(model, [{ x }])(params as object);
    const { scales } = [...plan.constants.values()].flat()[0].weight.quantParams;
    const [weights, inputs] = [model.graph.initializers.get("w")?.data, x.data] as Float32Array[];
    for (const [channel, chosen] of scales.entries()) {
      const column = weights.filter((_, at) => at % 12 === channel);
      const lossAt = (scale: number) => {
        const errors = column.map((weight) => Math.max(-4, Math.min(Math.round(weight / scale), 3)) * scale - weight);
        const outputs = Array.from({ length: 2000 }, (_, row) =>
          errors.reduce((sum, error, input) => sum + error * inputs[row * 24 + input], 0),
        );
        return Math.hypot(...outputs);
      };
      const widest = Math.max(...column.map(Math.abs)) / 3;
      const least = Math.min(...[1, 0.9, 0.8, 0.7, 0.6, 0.5].map((share) => lossAt(widest * share)));
      expect(lossAt(chosen)).toBeLessThan(1.05 * least);
    }
  });

  test("leaves the scaling of a layer that has a smooth_alpha", async () => {
    const quantize = quantizerOf(dense(64, 8), withOutliers([16, 64]));
    const smoothed = { kernel: "float", weight: "Int4Spec", smooth_alpha: 0.2 };
    const tuned = await quantize({ ...smoothed, ...awq({ clip_steps: 0 }) } as object);
    expect(tuned.bytes).toEqual((await quantize(smoothed as object)).bytes);
  });
});
