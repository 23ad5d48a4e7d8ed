import { existsSync, mkdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { zipSync } from "fflate";
import { expect, it } from "vitest";
import { encodeModel, saveModel } from "../../../src/onnx/encode.js";
import { int64Tensor } from "../../../src/onnx/tensor.js";
import { classifier, foreignQdq, SAMPLES, save, saveSamples } from "../../support/classifier.js";
import { runCli } from "../../support/cli.js";
import { fileWith } from "../../support/data.js";
import { randomTensor } from "../../support/models.js";
import { writeNpy } from "../../support/npy.js";
import { quantized, worstSqnr } from "../../support/quantizing.js";
import { scratchFolder } from "../../support/scratch.js";
import { sketch } from "../../support/sketch.js";

const folder = scratchFolder();
const model = save(folder, "model.onnx", classifier());
const data = saveSamples(folder);
const noise = (...dims: number[]) => writeNpy(join(folder, `${dims.join("x")}.npy`), randomTensor(dims));
const lookup = sketch({ ids: { type: "int64", shape: ["batch", 4] } }, (g) =>
  g.op("Gather", [g.random([50, 16]), "ids"]),
);

const doubles = sketch({ x: ["batch", 4] }, (g) =>
  g.op("MatMul", [g.cast("x", "float64"), g.cast(g.random([4, 4]), "float64")]),
);

it.each<[string, string, string, RegExp]>([
  ["a truncated model", fileWith("cut.onnx", encodeModel(classifier()).slice(0, 2000)), data, /cut.onnx.*truncated/],
  ["a Git LFS pointer", fileWith("a.onnx", "version https://git-lfs.github.com/spec/v1\nsize 9\n"), data, /Git LFS/],
  ["a checkpoint", fileWith("a.pt", zipSync({ "a/data.pkl": Uint8Array.of(1) })), data, /PyTorch/],
  ["a TensorFlow Lite file", fileWith("a.tflite", "\x1c\0\0\0TFL3\0\0\0\0"), data, /TensorFlow Lite/],
  ["a quantized model", save(folder, "int8.onnx", foreignQdq(classifier(), 127, [])), data, /already quantized/],
  ["a float64 model", save(folder, "doubles.onnx", doubles), noise(8, 4), /doubles.onnx.*float64.*float32/],
  ["data of the wrong shape", model, noise(8, 3, 7, 7), /8x3x7x7.npy.*3, 6, 6/s],
  ["fractions for an integer input", save(folder, "lookup.onnx", lookup), noise(8, 4), /8x4.npy.*int64/s],
])("a search stops before its first trial on %s", async (_, modelPath, dataPath, message) => {
  const out = scratchFolder();
  const { code, stderr } = await runCli(["run", modelPath, "--calib", dataPath, "--out", out, "--jobs", 1]);
  expect(stderr).toMatch(message);
  expect(stderr).not.toMatch(/\n\s+at /);
  expect([code, existsSync(join(out, "best_model.onnx"))]).toEqual([2, false]);
});

it("reads and writes external data from another folder, and says when it is missing", async () => {
  const home = scratchFolder();
  mkdirSync(join(home, "models"));
  saveModel(classifier(), join(home, "models/a.onnx"), { externalData: true });
  const params = fileWith(
    "params.json",
    '{"use_external_data_format": true, "weight_params": {"reduce_range": "pairs"}}',
  );
  const args = ["quantize", "models/a.onnx", "--calib", data, "--params", params, "-o", "out/b.onnx"];
  expect(await runCli(args, { cwd: home })).toMatchObject({ code: 0 });
  expect(existsSync(join(home, "out/b.onnx.data"))).toBe(true);
  expect(await worstSqnr(classifier(), join(home, "out/b.onnx"), { x: SAMPLES })).toBeGreaterThan(25);
  rmSync(join(home, "models/a.onnx.data"));
  expect(await runCli(args, { cwd: home })).toMatchObject({ code: 2, stderr: expect.stringMatching(/a.onnx.data/) });
});

it("warns of a parameter that the rest of the scheme leaves unused", async () => {
  const params = fileWith("params.json", '{"activation_params": {"percentile": 99}, "cle_params": {"cle_steps": 2}}');
  const { code, stderr } = await runCli([
    "quantize",
    model,
    "--calib",
    data,
    "--params",
    params,
    "-o",
    join(scratchFolder(), "a.onnx"),
  ]);
  expect(stderr).toMatch(/activation_params.percentile has no effect, as calibration_method is not Percentile/);
  expect(stderr).toMatch(/cle_params.cle_steps has no effect/);
  expect(code).toBe(0);
});

it("finetuning a model with tables but no layer is a warning, so that the default space has no failed trial", async () => {
  const batches = [{ ids: { ...int64Tensor([1, 2, 3, 4]), dims: [1, 4] } }];
  const result = await quantized(lookup, { algorithms: "gptq" }, batches);
  expect(result.warnings).toEqual([expect.stringMatching(/gptq has no effect/)]);
  expect(await result.sqnr()).toBeGreaterThan(28);
});
