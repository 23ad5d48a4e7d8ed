import { join } from "node:path";
import { expect, test } from "vitest";
import { quantize } from "../../src/api/library.js";
import { createNode, type Model } from "../../src/onnx/graph.js";
import { floatTensor, int64Tensor, type Tensor } from "../../src/onnx/tensor.js";
import { type CompareRequest, compareModels } from "../../src/tools/compare/compare.js";
import { classifier, foreignQdq, renamed, SAMPLES, save, saveSamples } from "../support/classifier.js";
import { buildModel, node, randomTensor, runModel, sqnr } from "../support/models.js";
import { scratchFolder } from "../support/scratch.js";

const folder = scratchFolder();
const float = save(folder, "float.onnx", classifier());
const data = saveSamples(folder);

const compare = (other: Model | string, options: Partial<CompareRequest> = {}) => {
  const path = typeof other === "string" ? other : save(folder, "other.onnx", other);
  return compareModels({ models: [float, path], data, layers: true, ...options }, {});
};

function withWeights(name: string, change: (value: number, at: number) => number) {
  const model = classifier();
  const { data, dims } = model.graph.initializers.get(name) as Tensor;
  model.graph.initializers.set(name, floatTensor((data as Float32Array).map(change), dims));
  return model;
}

test("the figures are those of running both models by hand, with a fixed batch that does not divide the data", async () => {
  const other = foreignQdq(classifier(), 7, []);
  const [a, b] = await Promise.all(
    [classifier(), other].map(async (each) => (await runModel(each, { x: SAMPLES })).head),
  );
  const top = ({ data }: Tensor) =>
    Array.from({ length: 40 }, (_, row) => {
      const scores = [...(data as Float32Array).subarray(5 * row, 5 * row + 5)];
      return scores.indexOf(Math.max(...scores));
    });
  const labels = top(a).map((label, row) => (row < 10 ? (label + 1) % 5 : label));
  const share = (x: number[], y: number[]) => x.filter((value, at) => value === y[at]).length / 40;
  const dot = (x: Tensor, y: Tensor) =>
    (x.data as Float32Array).reduce((sum, v, at) => sum + v * Number(y.data[at]), 0);
  other.graph.inputs[0].shape = [7, 3, 6, 6];
  const result = await compare(other, { data: saveSamples(scratchFolder(), { labels: int64Tensor(labels) }) });
  const [output] = result.outputs;
  expect(output.sqnr).toBeCloseTo(sqnr(a, b), 3);
  expect(output.cosine).toBeCloseTo(dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b)), 5);
  expect(output.max_abs).toBeCloseTo(
    Math.max(...(a.data as Float32Array).map((v, at) => Math.abs(v - Number(b.data[at])))),
    4,
  );
  expect(result).toMatchObject({ samples: 40, batch_size: 7, agreement: share(top(a), top(b)) });
  expect(result.accuracy).toEqual({ a: 0.75, b: share(labels, top(b)) });
});

test("a planted fault is found at its layer, though every name differs", async () => {
  const result = await compare(renamed(withWeights("w2", (value, at) => (at % 3 ? value : -value))));
  expect(result.passed).toBe(false);
  expect(result.layers).toMatchObject({ first_divergence: "conv2", suspect: null, only_in_a: [], only_in_b: [] });
  expect(result.layers?.matched[1]).toMatchObject({ name_b: "n3", matched_by: "order" });
});

test("a wrong gain is not excused as rescaling", async () => {
  const result = await compare(withWeights("w3", (value) => 2 * value));
  expect(result.passed).toBe(false);
  expect(result.layers?.suspect).toBe("conv3");
});

test("folding, equalization and smoothing are no divergence", async () => {
  const output = join(folder, "equalized.onnx");
  const params = { activation: "UInt16Spec", weight: "Int16Spec", cle_algo: "cle", smooth_alpha: 0.5, compact: true };
  await quantize({ model_input: float, calib_data: data, output, params });
  const { passed, layers } = await compare(output, { tolerance: { min_sqnr: 50 } });
  expect(passed).toBe(true);
  expect(layers).toMatchObject({ first_divergence: null, suspect: null });
  expect(layers?.matched).toHaveLength(4);
  expect(layers?.matched[0].rescaled).toBe(true);
});

test("a QLinearMatMul that has swallowed its Relu is matched with the float layer", async () => {
  const codes = Int8Array.from(randomTensor([6, 4], 1, 20).data);
  const reference = buildModel({
    inputs: { x: ["batch", 3, 6, 6] },
    nodes: [node("MatMul", ["x", "w"], "product"), node("Relu", ["product"], "y")],
    constants: {
      w: floatTensor(
        Float32Array.from(codes, (code) => code / 64),
        [6, 4],
      ),
    },
  });
  const byte = (type: "uint8" | "int8", value: number): Tensor => ({
    type,
    dims: [],
    data: type === "int8" ? Int8Array.of(value) : Uint8Array.of(value),
  });
  const operators = buildModel({
    inputs: { x: ["batch", 3, 6, 6] },
    nodes: [
      node("QuantizeLinear", ["x", "step", "middle"], "q"),
      createNode(
        "QLinearMatMul",
        ["q", "step", "middle", "w", "fine", "none", "step", "zero"],
        ["p"],
        {},
        "product_quant",
      ),
      node("DequantizeLinear", ["p", "step", "zero"], "y"),
    ],
    constants: {
      w: { type: "int8", dims: [6, 4], data: codes },
      step: floatTensor([1 / 32], []),
      fine: floatTensor([1 / 64], []),
      ...{ middle: byte("uint8", 128), zero: byte("uint8", 0), none: byte("int8", 0) },
    },
  });
  const models: [string, string] = [save(folder, "a.onnx", reference), save(folder, "b.onnx", operators)];
  const { layers } = await compare(float, { models });
  expect(layers?.matched).toMatchObject([{ name_b: "product_quant", rescaled: false, within_tolerance: true }]);
});

test("atol and rtol hold for every value", async () => {
  const other = withWeights("w4", (value) => 1.01 * value);
  const passes = async (tolerance: object) => (await compare(other, { tolerance, layers: false })).passed;
  expect(await passes({ rtol: 0.011, atol: 1e-5 })).toBe(true);
  expect(await passes({ rtol: 0.009, atol: 1e-5 })).toBe(false);
});

test("NaN in one model fails, at the layer that makes it", async () => {
  const result = await compare(withWeights("w4", (value, at) => (at === 0 ? Number.NaN : value)));
  expect(result.outputs[0]).toMatchObject({ sqnr: null, problem: expect.stringContaining("NaN") });
  expect(result.layers?.first_divergence).toBe("head");
});

test("outputs of other shapes fail, and inputs of other shapes are refused", async () => {
  const narrower = classifier();
  narrower.graph.initializers.set("w4", randomTensor([3, 128]));
  const result = await compare(narrower);
  expect(result.outputs[0].problem).toMatch(/\[32, 5\] in one and \[32, 3\]/);
  expect(result.layers?.only_in_b).toEqual(["head"]);
  narrower.graph.inputs[0].shape = ["batch", 3, 8, 8];
  await expect(compare(narrower)).rejects.toThrow(/takes "x" \[batch, 3, 8, 8\]/);
});

test("a lone logit is a yes above 0, even if the first batch looks like probabilities", async () => {
  const shifted = (by: number) =>
    buildModel({
      inputs: { x: [2, 1] },
      nodes: [node("Add", ["x", "by"], "y")],
      constants: { by: floatTensor([by]) },
    });
  const arrays = { x: floatTensor([0.2, 0.3, -2, 2, -1, 5], [6, 1]), labels: int64Tensor([1, 1, 0, 0, 0, -1]) };
  const here = scratchFolder();
  const result = await compareModels(
    { models: [save(here, "a.onnx", shifted(0)), save(here, "b.onnx", shifted(1.5))], data: saveSamples(here, arrays) },
    {},
  );
  expect(result).toMatchObject({ agreement: null, accuracy: { a: 4 / 5, b: 3 / 5 } });
});

test("the copies that pad a last batch are left out of a [batch × steps, classes] output", async () => {
  const scaled = (by: number[]) =>
    buildModel({
      inputs: { x: [2, 3, 4] },
      nodes: [node("Mul", ["x", "by"], "scaled"), node("Reshape", ["scaled", "shape"], "y")],
      constants: { by: floatTensor(by), shape: int64Tensor([6, 4]) },
    });
  // The models differ only on the third sample, which is copied to fill its batch.
  const sample = (step: number[]) => [...step, ...step, ...step];
  const x = floatTensor([...sample([3, 0, 0, 0]), ...sample([3, 0, 0, 0]), ...sample([0, 1, 0, 0])], [3, 3, 4]);
  const here = scratchFolder();
  const models: [string, string] = [save(here, "a.onnx", scaled([1])), save(here, "b.onnx", scaled([1, 2, 1, 1]))];
  const { outputs } = await compare(float, { models, data: saveSamples(here, { x }), layers: false });
  expect(outputs[0].sqnr).toBeCloseTo(10 * Math.log10((6 * 9 + 3) / 3), 5);
});
