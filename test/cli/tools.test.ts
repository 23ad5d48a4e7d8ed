import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { classifier, foreignQdq, save, saveSamples } from "../support/classifier.js";
import { runCli } from "../support/cli.js";
import { scratchFolder } from "../support/scratch.js";

const cwd = scratchFolder();
const model = save(cwd, "model.onnx", classifier());
const data = saveSamples(cwd);
const compare = (...flags: string[]) =>
  runCli(
    ["compare", model, save(cwd, "coarse.onnx", foreignQdq(classifier(), 3, ["conv1"])), "--data", data, ...flags],
    { cwd },
  );

test("compare exits 1 past the tolerance, 0 within it, and 2 for a bad one", async () => {
  expect(await compare()).toMatchObject({ code: 1, stdout: expect.stringContaining("first diverge at conv2") });
  expect(await compare("--tolerance", "1000")).toMatchObject({ code: 0, stdout: expect.stringContaining("Passed") });
  expect(await compare("--atol", "small")).toMatchObject({ code: 2, stderr: expect.stringContaining("--atol") });
});

test("compare takes its preprocessing from a recipe as from flags", async () => {
  writeFileSync(join(cwd, "recipe.json"), JSON.stringify({ params: {}, preprocess: { scale: 0.1 } }));
  const outputs = async (...flags: string[]) =>
    JSON.parse((await compare("--json", "--no-layers", ...flags)).stdout).outputs;
  const scaled = await outputs("--scale", "0.1");
  expect(await outputs("--params", "recipe.json")).toEqual(scaled);
  expect(await outputs()).not.toEqual(scaled);
});

test("init takes up its flags", async () => {
  expect(
    await runCli(["init", model, "--calib", data, "--scale", "1/255", "-o", "studies/a.yaml"], { cwd }),
  ).toMatchObject({ code: 0 });
  const lines = readFileSync(join(cwd, "studies/a.yaml"), "utf8").split("\n");
  expect(lines).toEqual(expect.arrayContaining(["calib_data: ../x.npz", "preprocess: { scale: 1/255 }"]));
});

test("inspect prints the layers", async () => {
  expect((await runCli(["inspect", model])).stdout).toMatch(/^conv2 +Conv +\[6, 4, 3, 3\] +864 B/m);
});
