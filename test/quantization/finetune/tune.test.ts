import { describe, expect, test } from "vitest";
import { floatTensor } from "../../../src/onnx/tensor.js";
import { FINETUNE_METHODS, type FinetuneMethod, finetuneSchemas } from "../../../src/quantization/config/params.js";
import { type QuantParams, quantize } from "../../../src/quantization/formats/quant-params.js";
import type { LinearLayer } from "../../../src/quantization/ops/linear-layer.js";
import { canOverflow, overflowPartners } from "../../../src/quantization/targets/overflow.js";
import { randomTensor, runModel } from "../../support/models.js";
import {
  Case,
  GEOMETRIES,
  type Geometry,
  layersOf,
  method,
  networkCase,
  quantParamsFor,
  singleLayer,
  smoothTensor,
} from "./fixtures.js";

function layerCase(geometry: Geometry, quantParamsOf?: (layer: LinearLayer) => QuantParams, samples = 96) {
  const [x, unseen] = ["seen", "unseen"].map((seed) => smoothTensor([samples, ...geometry.input], seed));
  return { subject: new Case(singleLayer(geometry), [x], quantParamsOf), x, unseen };
}

const UNSEEN = smoothTensor([16, 3, 6, 6], "unseen");
const NO_BIAS = { update_bias: false };

test.each(Object.entries(GEOMETRIES))("gptq improves a %s on unseen data", async (_, geometry) => {
  const { subject, unseen } = layerCase(geometry);
  expect(await subject.gain(await subject.tune(method("gptq", NO_BIAS)), unseen)).toBeGreaterThan(1);
});

const QUANT_PARAMS: [string, string, (layer: LinearLayer) => QuantParams][] = [
  ["one unsigned scale", "grouped Conv", (layer) => quantParamsFor(layer, {}, 0, 15)],
  ["shared channel scales", "grouped ConvTranspose", (layer) => quantParamsFor(layer, { axis: 1 }, -128, 127)],
  ["uneven groups", "MatMul", (layer) => quantParamsFor(layer, { axis: 0, groupSize: 5 })],
  ["16 bits", "depthwise Conv", (layer) => quantParamsFor(layer, { axis: 0 }, -32768, 32767)],
];

describe.each(FINETUNE_METHODS.filter((name) => name !== "awq"))("%s", (name) => {
  test.each(QUANT_PARAMS)("improves weights with %s in a %s", async (_, geometry, quantParamsOf) => {
    const { subject, unseen } = layerCase(GEOMETRIES[geometry], quantParamsOf);
    const { min, max, scales } = subject.quantParams.get("y") as QuantParams;
    const rate = name === "adaquant" ? { learning_rate: scales[0] / 30 } : {};
    const results = await subject.tune(method(name, { ...NO_BIAS, ...rate }));
    expect(results.get("y")?.codes?.every((code) => code >= min && code <= max)).toBe(true);
    expect(await subject.gain(results, unseen)).toBeGreaterThan(1);
  });

  test("improves a network, with the same bytes for the same seed", async () => {
    const subject = networkCase();
    const finetune = method(name, name === "gptq" ? {} : { batch_size: 4, num_iterations: 200 });
    const results = await subject.tune(finetune);
    // AdaQuant's weights keep flipping between two codes, which costs it some of the gain.
    expect(await subject.gain(results, UNSEEN)).toBeGreaterThan(name === "adaquant" ? 2.5 : 4);
    expect(await subject.tune(finetune)).toEqual(results);
    expect(await subject.tune(finetune, { seed: 1 })).not.toEqual(results);
  });

  test("keeps pairs of codes from overflowing", async () => {
    const { subject } = layerCase(GEOMETRIES["padded Conv"], (layer) => quantParamsFor(layer, {}, -127, 127));
    const { graph } = subject.float;
    graph.initializers.set("w", randomTensor([6, 4, 3, 2], "near the limit", 0.6, 64));
    const [layer] = layersOf(subject.float);
    const quantParams = { min: -127, max: 127, scales: Float32Array.of(1), zeroPoints: Int32Array.of(0) };
    const codesWith = async (partners?: Int32Array) => {
      const results = await subject.tune(method(name), { layers: [{ name: "y", quantParams, partners }] });
      return results.get("y")?.codes as Int32Array;
    };
    expect(canOverflow(await codesWith(), layer)).toBe(true);
    expect(canOverflow(await codesWith(overflowPartners(layer)), layer)).toBe(false);
  });

  test("solves a deep layer in blocks", async () => {
    const { subject, unseen } = layerCase({ op: "MatMul", input: [16, 600], weight: [600, 3] }, undefined, 64);
    expect(await subject.gain(await subject.tune(method(name)), unseen)).toBeGreaterThan(3);
  });

  test("leaves the nearest codes where the inputs never vary, and skips inputs that are not finite", async () => {
    const model = singleLayer(GEOMETRIES.Gemm);
    const filled = (value: number) => new Case(model, [floatTensor(new Float32Array(48).fill(value), [4, 12])]);
    const nearest = quantize(layersOf(model)[0].weight, filled(0).quantParams.get("y") as QuantParams);
    expect((await filled(0).tune(method(name))).get("y")?.codes).toEqual(nearest);
    expect((await filled(Infinity).tune(method(name))).size).toBe(0);
  });
});

test("a descent that goes astray leaves the layer no worse than nearest rounding", async () => {
  const { subject, x } = layerCase(GEOMETRIES["padded Conv"]);
  const quantParams = subject.quantParams.get("y") as QuantParams;
  const layers = [{ name: "y", quantParams, fixedScales: true }];
  const results = await subject.tune(method("adaquant", { ...NO_BIAS, learning_rate: 100 }), { layers });
  expect(results.get("y")).toEqual({ codes: quantize(layersOf(subject.float)[0].weight, quantParams) });
  expect(await subject.gain(results, x)).toBe(0);
});

test("no output channel of a deep layer gets worse, even where its blocks can gain nothing", async () => {
  const x = randomTensor([64, 64, 600], "independent");
  const subject = new Case(singleLayer({ op: "MatMul", input: [64, 600], weight: [600, 4] }), [x]);
  const results = await subject.tune(method("adaround", { num_iterations: 2, learning_rate: 5 }));
  expect(await subject.gain(results, x)).toBeGreaterThanOrEqual(0);
});

test("AdaQuant refits scales that are too small", async () => {
  const { subject, unseen } = layerCase(GEOMETRIES["padded Conv"], (layer) => {
    const quantParams = quantParamsFor(layer, { axis: 0 });
    return { ...quantParams, scales: quantParams.scales.map((scale) => scale / 3) };
  });
  const results = await subject.tune(method("adaquant", { num_iterations: 1, ...NO_BIAS }));
  const { scales, ...rest } = results.get("y") ?? {};
  expect(scales).toHaveLength(6);
  expect(await subject.gain(results, unseen)).toBeGreaterThan(
    (await subject.gain(new Map([["y", rest]]), unseen)) + 0.3,
  );
});

test("a bias that is not one value a channel is neither fitted nor mistaken for error", async () => {
  const { subject, x } = layerCase(GEOMETRIES.Gemm);
  const odd = new Case(singleLayer(GEOMETRIES.Gemm, floatTensor([9], [])), [x]);
  expect(await odd.tune(method("gptq"), { correctBias: true })).toEqual(await subject.tune(method("gptq", NO_BIAS)));
});

describe("options", () => {
  const changes: [FinetuneMethod, object][] = [
    ["gptq", { data_size: 8 }],
    ["gptq", { rounds: 0 }],
    ["gptq", { damping: 1 }],
    ["adaround", { num_iterations: 33 }],
    ["adaround", { learning_rate: 0.01 }],
    ["adaround", { batch_size: 2 }],
    ["adaround", { reg_param: 0 }],
    ["adaround", { beta_range: [4, 2] }],
    ["adaround", { warm_start: 0.7 }],
    ["adaquant", { learning_rate: 1e-4 }],
    ["adaquant", { batch_size: 2 }],
  ];
  test.each(changes)("%s with %j gives other codes", async (name, options) => {
    const codes = async (given: object) => (await networkCase().tune(method(name, given))).get("second")?.codes;
    expect(await codes(options)).not.toEqual(await codes({}));
  });

  test.each(["adaround", "adaquant"] as const)("early_stop ends %s sooner", async (name) => {
    const calls = async (early_stop: boolean) => {
      let checks = 0;
      const control = { check: () => void checks++, progress() {} };
      await layerCase(GEOMETRIES.Gemm).subject.tune(method(name, { num_iterations: 2000, early_stop }), { control });
      return checks;
    };
    expect(await calls(true)).toBeLessThan(0.75 * (await calls(false)));
  });

  test("target_op_type and update_bias choose what changes", async () => {
    const changed = async (options: object, correctBias = false) => {
      const results = await networkCase().tune(method("gptq", options), { correctBias });
      return [...results].map(([name, result]) => `${name}: ${Object.keys(result)}`);
    };
    expect(await changed({ target_op_type: ["matmul"] })).toEqual(["third: codes,bias"]);
    expect(await changed({ target_op_type: ["Conv"], ...NO_BIAS })).toEqual(["first: codes", "second: codes"]);
    expect(await changed({ target_op_type: ["MatMul"] }, true)).toEqual([
      "first: bias",
      "second: bias",
      "third: codes,bias",
    ]);
  });

  test("an option that means nothing to a method is refused", () => {
    expect(finetuneSchemas.adaquant.safeParse({ reg_param: 0.1 }).success).toBe(false);
    expect(finetuneSchemas.gptq.safeParse({ num_iterations: 10 }).success).toBe(false);
  });
});

test("bias correction removes each channel's mean error, in layers without quantization parameters too", async () => {
  const x = smoothTensor([24, 3, 6, 6], 0);
  const subject = new Case(networkCase().float, [x]);
  const layers = [...subject.quantParams.keys()].map((name) => ({ name }));
  const results = await subject.tune(undefined, { correctBias: true, layers });
  const exact = (await runModel(subject.float, { x })).y.data as Float32Array;
  const largestMean = async (given?: typeof results) => {
    const { data } = (await runModel(subject.rounded(given), { x })).y;
    const means = new Float64Array(5);
    for (let at = 0; at < data.length; at++) means[at % 5] += ((Number(data[at]) - exact[at]) * 5) / data.length;
    return Math.max(...means.map(Math.abs));
  };
  expect(await largestMean()).toBeGreaterThan(0.05);
  expect(await largestMean(results)).toBeLessThan(1e-5);
});
