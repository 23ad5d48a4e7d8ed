import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { int } from "../../../src/onnx/graph.js";
import { floatTensor, int64Tensor } from "../../../src/onnx/tensor.js";
import { LayerwiseRunner, TensorStore } from "../../../src/quantization/algorithms/reconstruction/layerwise-runner.js";
import { UNCONTROLLED } from "../../../src/util/control.js";
import { buildModel, node, randomTensor } from "../../support/models.js";
import { scratchFolder } from "../../support/scratch.js";
import { Case, method, networkCase, singleLayer, smallNetwork, smoothTensor } from "./fixtures.js";

const filesIn = (folder: string) =>
  readdirSync(folder, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile()).length;

function runnerOf(model: ReturnType<typeof buildModel>, targets: string[], folder = scratchFolder()) {
  const runner = new LayerwiseRunner(model, targets, {
    tensorStore: new TensorStore(0, folder),
    runtime: "cpu",
    control: UNCONTROLLED,
  });
  runner.addBatch({ x: floatTensor([1, 2]) });
  return async () => [...(await runner.next())[0].read().data];
}

test("each node runs once, and only tensors that are still needed are held", async () => {
  const model = buildModel({
    inputs: { x: [2] },
    nodes: [
      node("Mul", ["x", "k"], "a"),
      node("Neg", ["a"], "b"),
      node("Add", ["a", "b"], "c"),
      node("Sub", ["c", "a"], "d"),
    ],
    constants: { k: floatTensor([3]) },
  });
  const folder = scratchFolder();
  const next = runnerOf(model, ["b", "b", "d"], folder);
  expect(await next()).toEqual([-3, -6]);
  expect(filesIn(folder)).toBe(2);
  model.graph.initializers.set("k", floatTensor([100]));
  expect(await next()).toEqual([-3, -6]);
  expect(await next()).toEqual([-3, -6]);
  expect(filesIn(folder)).toBe(1);
});

test("a sequence that several segments read is computed again", async () => {
  const model = buildModel({
    inputs: { x: [2] },
    nodes: [
      node("SplitToSequence", ["x"], "parts", { axis: int(0) }),
      node("SequenceAt", ["parts", "zero"], "a"),
      node("SequenceAt", ["parts", "one"], "b"),
    ],
    constants: { zero: int64Tensor([0], []), one: int64Tensor([1], []) },
  });
  const next = runnerOf(model, ["a", "b"]);
  expect([await next(), await next()]).toEqual([[1], [2]]);
});

test("activations past the memory cap go to files, change no result, and are removed", async () => {
  const subject = networkCase();
  const run = async (memoryCap?: number) => {
    const scratch = scratchFolder();
    let files = 0;
    const control = {
      check() {},
      progress() {
        files = Math.max(files, filesIn(scratch));
      },
    };
    const results = await subject.tune(method("gptq"), { memoryCap, scratch, control });
    expect(readdirSync(scratch)).toEqual([]);
    return { files, results };
  };
  const [roomy, tight, none] = [await run(), await run(30_000), await run(0)];
  expect(roomy.files).toBe(0);
  expect(tight.files).toBeGreaterThan(0);
  expect(tight.files).toBeLessThan(none.files);
  expect([tight.results, none.results]).toEqual([roomy.results, roomy.results]);
});

test("progress counts layers, and cancelling stops the work and clears up", async () => {
  const [seen, scratch] = [[] as string[], scratchFolder()];
  const progress = (step: string, done: number, total: number) => void seen.push(`${step} ${done}/${total}`);
  const check = () => {
    if (seen.length === 2) throw new Error("stop");
  };
  const tuning = networkCase().tune(method("adaround"), { control: { check, progress }, scratch, memoryCap: 0 });
  await expect(tuning).rejects.toThrow("stop");
  expect(seen).toEqual(["adaround 0/3", "adaround 1/3"]);
  expect(readdirSync(scratch)).toEqual([]);
});

test("batches may differ in shape", async () => {
  const subject = new Case(smallNetwork(), [smoothTensor([8, 3, 5, 9], 0), smoothTensor([3, 3, 8, 4], 1)]);
  expect(await subject.gain(await subject.tune(method("gptq")), smoothTensor([8, 3, 6, 6], 2))).toBeGreaterThan(4);
});

/** Tunes an 8-bit MatMul whose input is disturbed in the simulation, and compares its weights with the float ones. */
async function tuneDisturbed(disturb: ReturnType<typeof node>, constant: ReturnType<typeof floatTensor>) {
  const float = singleLayer({ op: "MatMul", input: [40], weight: [40, 32] });
  const quantParams = { min: -127, max: 127, scales: Float32Array.of(0.04), zeroPoints: Int32Array.of(0) };
  const subject = new Case(float, [randomTensor([100, 40], "x")], () => quantParams);
  const simulated = subject.rounded();
  simulated.graph.nodes[0].inputs[0] = "disturbed";
  simulated.graph.nodes.unshift(disturb);
  simulated.graph.initializers.set("k", constant);
  const codes = (await subject.tune(method("gptq"), { simulated })).get("y")?.codes as Int32Array;
  const weights = float.graph.initializers.get("w")?.data as Float32Array;
  const size = (values: ArrayLike<number>) => Math.hypot(...Array.from(values));
  return {
    growth: (0.04 * size(codes)) / size(weights),
    drift: size(weights.map((w, at) => w - 0.04 * codes[at])) / size(weights),
  };
}

test("a layer makes up for a systematic error in its input", async () => {
  const { growth } = await tuneDisturbed(node("Mul", ["x", "k"], "disturbed"), floatTensor([0.9]));
  expect(growth).toBeGreaterThan(1.04);
});

test("a layer does not chase noise in its input, although it has few rows", async () => {
  const { drift } = await tuneDisturbed(node("Add", ["x", "k"], "disturbed"), randomTensor([100, 40], "noise", 0.05));
  // Least squares would move the weights by 0.05 · √(40 / 60) of their size, and rounding moves them by 0.012.
  expect(drift).toBeLessThan(0.018);
});
