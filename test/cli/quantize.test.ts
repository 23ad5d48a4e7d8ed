import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { recipeFromFlags, type SchemeArgs } from "../../src/cli/flags/scheme-flags.js";
import type { Node } from "../../src/onnx/graph.js";
import { GraphIndex } from "../../src/onnx/graph-index.js";
import { loadModel } from "../../src/onnx/load.js";
import { numbersOf, type Tensor } from "../../src/onnx/tensor.js";
import type { ScalesTable } from "../../src/quantization/planning/scales-table.js";
import { classifier, save, saveSamples } from "../support/classifier.js";
import { runCli } from "../support/cli.js";
import { scratchFolder } from "../support/scratch.js";

const cwd = scratchFolder();
const model = save(cwd, "model.onnx", classifier());
const calib = saveSamples(cwd);

test("the table of scales is what the written model holds", async () => {
  const flags = ["--calib", calib, "--method", "percentile", "--scales", "scales.json", "-o", "out.onnx"];
  expect(await runCli(["quantize", model, ...flags], { cwd })).toMatchObject({ code: 0 });
  const table: ScalesTable = JSON.parse(readFileSync(join(cwd, "scales.json"), "utf8"));
  const { graph } = loadModel(join(cwd, "out.onnx")).model;
  const graphIndex = new GraphIndex(graph);
  expect(table.weights.map(({ layer }) => layer)).toEqual(["conv1", "conv2", "conv3", "head"]);
  for (const { layer, scales, zero_points } of table.weights) {
    const [input, weights] = [0, 1].map((at) => {
      const dequantize = graphIndex.producer(
        (graph.nodes.find(({ name }) => name === layer) as Node).inputs[at],
      ) as Node;
      return dequantize.inputs.slice(1).map((name) => numbersOf(graph.initializers.get(name) as Tensor));
    });
    expect(weights).toEqual([scales, zero_points]);
    const activation = table.activations.find(({ readers }) => readers.includes(layer));
    expect(input).toEqual([[activation?.scale], [activation?.zero_point]]);
  }
});

test("without data, several models get their weights quantized, and a bad one loses no other", async () => {
  writeFileSync(join(cwd, "bad.onnx"), "text");
  const { code, stdout, stderr } = await runCli(["quantize", "bad.onnx", model, "--bits", 4, "-o", "small", "--json"], {
    cwd,
  });
  expect(code).toBe(2);
  expect(stderr).toContain("only the weights");
  const [bad, good] = JSON.parse(stdout);
  expect(bad.error).toContain("not an ONNX model");
  expect(good.coverage.layers[0]).toMatchObject({ weight: "int4", activation: "float32" });
  expect(existsSync(join(cwd, "small", "model.quant.onnx"))).toBe(true);
});

test("flags override a recipe, and leave the rest of it", () => {
  const params = join(cwd, "recipe.json");
  const scheme = { weight_params: { data_type: "UInt8", quant_granularity: "Channel" }, exclude: ["head"] };
  writeFileSync(params, JSON.stringify({ params: scheme, preprocess: { scale: 2, mean: 1 }, seed: 3, batch_size: 8 }));
  const flags = { params, calib, bits: "16", "per-channel": false, method: "mse", mean: "5", seed: "9" };
  expect(recipeFromFlags(flags).recipe).toEqual({
    params: {
      weight: "Int16Spec",
      weight_params: { quant_granularity: "Tensor" },
      activation: "UInt16Spec",
      activation_params: { calibration_method: "MinMSE" },
      exclude: ["head"],
    },
    preprocess: { scale: 2, mean: 5 },
    seed: 9,
    batch_size: 8,
  });
});

test.each<[SchemeArgs, RegExp]>([
  [{ bits: "9" }, /not one of 2, 3, 4, 5, 6, 7, 8, 16/],
  [{ kernel: "dinamic" }, /--kernel: .*dynamic/],
  [{ kernel: "dynamic", "group-size": "32" }, /--kernel: the dynamic kernel takes/],
  [{ kernel: "dynamic", "weight-only": true }, /Use --kernel float/],
  [{ kernel: "blockwise", bits: "16" }, /takes 4-bit or 8-bit/],
  [{ kernel: "float", "activation-bits": "8" }, /leaves activations as they are/],
  [{ calib, method: "entrpy" }, /Did you mean "Entropy"/],
  [{ method: "entropy" }, /--calib, or add --weight-only/],
  [{ scale: "2" }, /--scale applies to the calibration data/],
  [{ calib, std: "0" }, /--std: .*can't be 0/],
  [{ "weight-only": true, "activation-bits": "8" }, /exclude each other/],
  [{ "per-channel": true, "group-size": "8" }, /exclude each other/],
])("%j is refused", (flags, message) => {
  expect(() => recipeFromFlags(flags)).toThrow(message);
});

test.each([
  [["--per-channel", "--no-per-channel", "-o", "x.onnx"], /exclude each other/],
  [["other.onnx", "-o", "x.onnx"], /need a folder/],
  [["elsewhere/model.onnx", "-o", "x"], /would both become/],
  [["-o", "x.onnx", "--scales", "model.onnx"], /is the float model itself/],
])("%j exits 2", async (flags, message) => {
  const result = await runCli(["quantize", "model.onnx", ...flags], { cwd });
  expect(result).toMatchObject({ code: 2, stderr: expect.stringMatching(message) });
});

test.each([
  [{ kernel: "dynamic" }, { kernel: "dynamic" }],
  [
    { kernel: "dynamic-per-token", bits: "4" },
    { kernel: "dynamic_per_token", weight: "Int8Spec", weight_params: { bits: 4 } },
  ],
  [
    { kernel: "blockwise", bits: "4" },
    { kernel: "blockwise", weight: "Int4Spec" },
  ],
  [
    { kernel: "float", bits: "16" },
    { kernel: "float", weight: "Int16Spec" },
  ],
  [
    { kernel: "float", method: "mse" },
    { kernel: "float", weight_params: { calibration_method: "MinMSE" } },
  ],
])("%j needs no data", (flags, params) => {
  expect(recipeFromFlags(flags)).toEqual({ recipe: expect.objectContaining({ params }), note: undefined });
});
