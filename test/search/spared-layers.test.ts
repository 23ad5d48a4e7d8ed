import { join } from "node:path";
import { expect, test } from "vitest";
import { search } from "../../src/api/library.js";
import type { Model } from "../../src/onnx/graph.js";
import { floatTensor } from "../../src/onnx/tensor.js";
import type { TrialRecord } from "../../src/optimizer/storage/storage.js";
import type { Tensors } from "../../src/runtime/session.js";
import { bestWithin, budgetOf } from "../../src/search/strategies/budget/limits.js";
import { layersToSpare } from "../../src/search/strategies/budget/spared-layers.js";
import { save } from "../support/classifier.js";
import { randomTensor } from "../support/models.js";
import { writeNpz } from "../support/npy.js";
import { worstSqnr } from "../support/quantizing.js";
import { scratchFolder } from "../support/scratch.js";
import { sketch } from "../support/sketch.js";

test.each([
  ["one ruinous layer", { 3: 0.04 }, 1e-5, [3]],
  ["two ruinous layers", { 3: 0.02, 7: 0.04 }, 1e-5, [7, 3]],
  ["a layer that stands out in a faithful model", { 3: 1e-3 }, 1e-6, []],
  ["layers that are all noisy", {}, 0.01, []],
])("spares the right layers among %s", (_name, noises: Record<number, number>, usual, spared) => {
  const layers = Array.from({ length: 30 }, (_, at) => [
    { bytes: 100, ms: 1, noise: noises[at] ?? usual },
    { bytes: 100, ms: 3, noise: usual / 2 },
  ]);
  expect(layersToSpare(layers, Array(30).fill(0))).toEqual(spared);
});

test("a model that spares a layer may pass the default latency, but not float's or the user's", () => {
  const trial = (number: number, value: number, latency_ratio: number, spared?: string[]) =>
    ({
      number,
      state: "complete",
      details: { value, size_bytes: 1000, latency_ratio, spared },
    }) as unknown as TrialRecord;
  const trials = [trial(0, 14, 0.5), trial(1, 40, 0.7, ["first"]), trial(2, 45, 0.7), trial(3, 50, 1.2, ["first"])];
  const winner = (max_latency?: string) => {
    const settings = { direction: "maximize", max_latency } as Parameters<typeof budgetOf>[0];
    const budget = budgetOf(settings, { bytes: 4000, ms: 1 }, { bytes: 1000, ratio: 0.5 }, "conv");
    return bestWithin(budget, trials, "maximize")?.number;
  };
  expect([winner(), winner("60%")]).toEqual([1, 0]);
});

/** The SQNR on `feeds` of the model that mixed precision makes from `calibration`. */
async function mixedSqnr(model: Model, calibration: Tensors, feeds: Tensors, keys: object) {
  const folder = scratchFolder();
  const { files } = await search({
    model_input: save(folder, "m.onnx", model),
    calib_data: writeNpz(join(folder, "c.npz"), calibration),
    output_dir: join(folder, "out"),
    max_latency: "10000%",
    n_trials: 2,
    ...keys,
  });
  return worstSqnr(model, files.model as string, feeds);
}

test("the weights that read a zero state keep their share of the bits", async () => {
  const model = sketch({ x: ["batch", 128], state: ["batch", 128] }, (g) =>
    g.op("Add", [g.dense("x", 128, 128), g.dense("state", 128, 128)]),
  );
  const [x, state] = ["x", "state"].map((name) => randomTensor([64, 128], name));
  const zeros = floatTensor(new Float32Array(64 * 128), [64, 128]);
  expect(await mixedSqnr(model, { x, state: zeros }, { x, state }, { max_size: "24%" })).toBeGreaterThan(26);
});

test("a Conv whose own output is too uneven to round is left float", async () => {
  const model = sketch({ x: ["batch", 4, 8, 8] }, (g) => {
    const offsets = floatTensor([60, 0, -60, 0, 60, 0, -60, 0]);
    const first = g.op("Conv", ["x", g.random([8, 4, 3, 3], 0.1), offsets]);
    return g.conv(g.op("InstanceNormalization", [first, g.random([8], 0, 1), g.random([8], 0)]), 8, 32);
  });
  const x = randomTensor([32, 4, 8, 8]);
  expect(await mixedSqnr(model, { x }, { x }, { max_size: "50%" })).toBeGreaterThan(33);
});
