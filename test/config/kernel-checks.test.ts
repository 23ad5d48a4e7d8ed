import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { sourcesFor } from "../../src/cli/flags/flag-sources.js";
import { resolveConfig } from "../../src/config/config.js";
import { quantized } from "../support/quantizing.js";
import { scratchFolder } from "../support/scratch.js";
import { sketch } from "../support/sketch.js";

const path = join(scratchFolder(), "study.yaml");

function warningsOf(space: string) {
  writeFileSync(path, `model_input: m.onnx\ncalib_data: c.npz\nsearch_space: {${space}}\n`);
  return resolveConfig(sourcesFor(path, {})).warnings.join("\n");
}

test.each([
  ["kernel: [dynamic], weight: [Int4Spec]", /study.yaml:3.*the dynamic kernel takes Int8Spec/],
  ["kernel: [dynamic, blockwise], weight: [Int8Spec, Int4Spec]", /only_if or a joint parameter/],
  ["kernel: [blockwise], weight_params: {group_size: [32, 48]}", /group_size of 16, 32, 64, 128 or 256/],
  ["kernel: [float], activation: [UInt8Spec]", /Remove activation/],
  ["weight: [Int4Spec], specific_layer_config: [{fc: {kernel: dynamic}}]", /the dynamic kernel takes/],
])("{%s} is refused", (space, message) => {
  expect(() => warningsOf(space)).toThrow(message);
});

test.each([
  ["kernel: [dynamic], activation_params: {calibration_method: [MinMSE]}", /activation is always null/],
  ["kernel: [dynamic], weight_params: {group_size: [32]}", /never Group/],
  ["kernel: [dynamic], placement: [all]", /placement: it has no effect, as kernel is never qdq/],
  ["kernel: [blockwise], weight_params: {reduce_range: [pairs]}", /cannot overflow/],
  ["kernel: [blockwise], contrib_ops: [true]", /never Int4Spec/],
  ["kernel: [blockwise], weight: [Int4Spec], weight_params: {group_size: [32, 128]}, contrib_ops: [true]", /^$/],
  ["kernel: [dynamic], activation: [UInt8Spec], placement: [all]", /^$/],
  ["kernel: [dynamic], weight: [Int4Spec], layer_type_config: [{MatMul: {weight: Int8Spec}}]", /^$/],
])("{%s} warns %s", (space, message) => {
  expect(warningsOf(space)).toMatch(message);
});

test("a kernel for matrices says so when it is given only a Conv", async () => {
  const model = sketch({ x: [2, 4, 6, 6] }, (g) => g.conv("x", 4, 4));
  const { warnings, coverage } = await quantized(model, { kernel: "dynamic" });
  expect(warnings).toEqual([expect.stringContaining("kernel: dynamic has no effect")]);
  expect([coverage.layers[0].kernel, coverage.float_ops]).toEqual(["float", { Conv: 1 }]);
});
