import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { quantize } from "../../src/api/library.js";
import type { Params } from "../../src/quantization/config/params.js";
import { compareModels } from "../../src/tools/compare/compare.js";
import { inspectModel } from "../../src/tools/inspect.js";
import type { JsonObject } from "../../src/util/json.js";
import { save } from "../support/classifier.js";
import { runCli } from "../support/cli.js";
import { randomTensor } from "../support/models.js";
import { scratchFolder } from "../support/scratch.js";
import { sketch } from "../support/sketch.js";

const folder = scratchFolder();
// The inputs' mean is far from 0, so a layer's result is wrong until its zero points are applied.
const data = () => [randomTensor([8, 5, 64], 1, 1, 0.5).data];
const model_input = save(
  folder,
  "float.onnx",
  sketch({ x: ["n", 5, 64] }, (g) => g.dense(g.op("Tanh", [g.dense("x", 64, 32)]), 32, 16)),
);
const channels = { quant_granularity: "Channel", reduce_range: "pairs" } as const;
const blocks = { quant_granularity: "Group", group_size: 32 } as const;

test.each<[string, string, Params]>([
  ["int8 per channel", "dynamic uint8", { kernel: "dynamic", weight_params: channels }],
  ["int8 per channel", "uint8 per token", { kernel: "dynamic_per_token", weight_params: channels }],
  [
    "int6 per channel",
    "dynamic uint8",
    { kernel: "dynamic", weight_params: { quant_granularity: "Channel", bits: 6 } },
  ],
  ["int8 in groups of 32", "float", { kernel: "blockwise", weight_params: blocks }],
  [
    "int7 in groups of 32",
    "float",
    { kernel: "blockwise", weight_params: { ...blocks, bits: 7, scale_type: "Float16" } },
  ],
])("inspect and compare read weights that are %s, with an input that is %s", async (weight, activation, params) => {
  const output = join(scratchFolder(), "quantized.onnx");
  await quantize({ model_input, calib_data: data, output, params: params as JsonObject });
  expect((await inspectModel(output)).quantized_layers).toMatchObject([
    { weight_shape: [64, 32], weight, activation },
    { weight_shape: [32, 16], weight, activation },
  ]);
  const { layers } = await compareModels({ models: [model_input, output], data, layers: true }, {});
  const sound = { within_tolerance: true, rescaled: false };
  expect(layers).toMatchObject({ matched: [sound, sound], only_in_a: [], only_in_b: [] });
});

test("analyze scores a dynamic kernel's weights without the noise of its inputs", async () => {
  const [samples, params] = [join(folder, "x.mjs"), join(folder, "params.json")];
  writeFileSync(samples, `export default [Float32Array.of(${data()[0]})];`);
  writeFileSync(params, JSON.stringify({ kernel: "dynamic", weight_params: channels }));
  const { stdout } = await runCli(["analyze", model_input, "--calib", samples, "--params", params, "--json"], {
    cwd: folder,
  });
  const { whole, layers } = JSON.parse(stdout);
  expect(whole.weights.sqnr).toBeGreaterThan(whole.both.sqnr + 1);
  expect(whole.activations).toBeUndefined();
  for (const { only } of layers) expect(only.sqnr).toBeLessThan(60);
});
