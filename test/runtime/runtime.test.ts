import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { loadEngine } from "../../src/runtime/engine.js";
import { withSession } from "../../src/runtime/session.js";
import { classifier, SAMPLES, save, saveSamples } from "../support/classifier.js";
import { runCli } from "../support/cli.js";
import { copyPackage } from "../support/package-copy.js";
import { scratchFolder } from "../support/scratch.js";

function study() {
  const folder = scratchFolder();
  const out = join(folder, "out");
  return { out, run: ["run", save(folder, "m.onnx", classifier()), "--calib", saveSamples(folder), "--out", out] };
}

test("wasm agrees with the native runtime, and loading it first does not take the native one's place", async () => {
  const outputs = (runtime: string) =>
    withSession(classifier(), { runtime }, async (session) => (await session.run({ x: SAMPLES })).head.data);
  const [wasm, native] = [await outputs("wasm"), await outputs("cpu")];
  expect(wasm).toHaveLength(200);
  for (const [at, value] of wasm.entries()) expect(value).toBeCloseTo(Number(native[at]), 4);
  // Only the native runtime looks for a model on disk by itself.
  await expect(
    loadEngine("cpu").ort.InferenceSession.create("absent.onnx", { executionProviders: ["cpu"] }),
  ).rejects.toThrow(/Load model from absent.onnx failed/);
});

test("without onnxruntime-node a search runs on wasm, and says so once however many threads it has", async () => {
  const bin = copyPackage({ without: ["onnxruntime-node"] });
  const { out, run } = study();
  const { code, stderr } = await runCli([...run, "--trials", 2, "--jobs", 2], { bin });
  expect(code).toBe(0);
  expect(stderr.match(/^.*WebAssembly.*$/gm)).toEqual([expect.stringMatching(/slower.*npm install onnxruntime-node/)]);
  const trials: { runtime: string }[] = JSON.parse((await runCli(["trials", out, "--json"])).stdout);
  expect(trials.map(({ runtime }) => runtime.split(" ")[0])).toEqual(["wasm", "wasm"]);

  const cuda = await runCli([...study().run, "--runtime", "cuda"], { bin });
  expect(cuda).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/^error: --runtime: cuda needs onnxruntime-node/),
  });
});

test("runtime: wasm scores and times on wasm, without a word about falling back", async () => {
  const { run } = study();
  const flags = ["--runtime", "wasm", "--trials", 2, "--jobs", 1, "--json"];
  const { code, stdout, stderr } = await runCli([...run, ...flags]);
  expect(code).toBe(0);
  expect(stderr).not.toContain("onnxruntime-node");
  const summary = JSON.parse(stdout);
  expect(summary).toMatchObject({
    trials: { failed: 0 },
    study: { machine: { runtime: expect.stringMatching(/^wasm/) } },
  });
  expect(summary.best.latency_ms).toBeGreaterThan(0);
});

const absent = process.platform === "darwin" ? "dml" : "coreml";

test.each([
  [absent, `the ${absent} provider is not available here`],
  ["quantum", '"quantum" is no provider'],
])("the provider %s is refused in one line before any trial", async (runtime, message) => {
  const { out, run } = study();
  const { code, stderr } = await runCli([...run, "--runtime", runtime]);
  expect(code).toBe(2);
  expect(stderr.split("\n")).toEqual([expect.stringContaining(`error: --runtime: ${message}`), ""]);
  expect(existsSync(out)).toBe(false);
});
