import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { Reporter } from "../../src/execution/events.js";
import { int, type Model } from "../../src/onnx/graph.js";
import type { Tensor } from "../../src/onnx/tensor.js";
import { parseParams } from "../../src/quantization/config/scheme.js";
import { loadStudyInputs } from "../../src/search/setup/study-inputs.js";
import { layerCosts } from "../../src/sensitivity/layer-costs.js";
import type { OptionCost } from "../../src/sensitivity/layer-groups.js";
import { ruleFor } from "../../src/sensitivity/layer-options.js";
import { importanceSample } from "../../src/sensitivity/rounding-noise.js";
import { TrialContext } from "../../src/trial/trial-context.js";
import { UNCONTROLLED } from "../../src/util/control.js";
import { decibels } from "../../src/util/math.js";
import { save } from "../support/classifier.js";
import { buildModel, node, randomTensor, runModel, sqnr } from "../support/models.js";
import { writeNpz } from "../support/npy.js";
import { worstSqnr } from "../support/quantizing.js";
import { scratchFolder } from "../support/scratch.js";
import { sketch } from "../support/sketch.js";

test("an importance sample's weighted sum is right on average", () => {
  const sizes = fc.array(fc.integer({ min: 1, max: 1000 }), { minLength: 1, maxLength: 40 });
  const property = fc.property(sizes, fc.integer({ min: 1, max: 8 }), (all, count) => {
    const offsets = Array.from({ length: 4000 }, (_, at) => (at + 0.5) / 4000);
    const sums = offsets.map((offset) =>
      importanceSample(all, count, offset).reduce((sum, { index, weight }) => sum + weight * all[index], 0),
    );
    expect(sums.reduce((a, b) => a + b) / offsets.length / all.reduce((a, b) => a + b)).toBeCloseTo(1, 1);
  });
  fc.assert(property, { seed: 1, numRuns: 20 });
});

async function contextOf(model: Model, x: Tensor) {
  const folder = scratchFolder();
  const files = { model_input: save(folder, "m.onnx", model), calib_data: writeNpz(join(folder, "c.npz"), { x }) };
  const { studyInputs } = await loadStudyInputs(
    { ...files, seed: 0, runtime: "cpu", place: String },
    folder,
    new Reporter(),
  );
  return new TrialContext(studyInputs, {
    cache: { results: folder, claims: join(folder, "claims") },
    scratch: folder,
    threads: 1,
  });
}

test("each option's predicted noise and bytes are those of the model that ONNX Runtime runs", async () => {
  const width = 128;
  const outliers = randomTensor([width], "outliers", 0, 1);
  outliers.data.fill(12, 0, 3);
  const model = buildModel({
    inputs: { x: ["batch", 8, width] },
    nodes: [
      node("Mul", ["x", "outliers"], "uneven"),
      node("MatMul", ["uneven", "w0"], "first"),
      node("Tanh", ["first"], "hidden"),
      node("MatMul", ["hidden", "w1"], "second"),
    ],
    constants: { outliers, w0: randomTensor([width, width], 0, 0.03), w1: randomTensor([width, width], 1) },
  });
  const x = randomTensor([64, 8, width]);
  const context = await contextOf(model, x);
  const { groups } = await layerCosts(context, { params: { kernel: "dynamic" }, samples: 64 }, UNCONTROLLED);
  const { second: exact } = await runModel(model, { x });
  const options = groups[0].options.filter(
    ({ format, alpha }) => [8, 5].includes(format.bits) || (format.bits < 32 && format.bits > 3 && alpha === null),
  );
  expect(options.length).toBeGreaterThan(30);
  for (const option of options) {
    const params = parseParams({
      kernel: "dynamic",
      exclude: "second",
      specific_layer_config: { first: ruleFor(option) },
    });
    const built = (await context.quantizer.quantize(params, UNCONTROLLED)).model;
    const measured = sqnr(exact, (await runModel(built, { x })).second);
    expect(Math.abs(decibels(1, option.noise) - measured), JSON.stringify(option)).toBeLessThan(
      option.format.clipped ? 3 : 2,
    );
    const stored = [...built.graph.initializers.values()].reduce(
      (sum, { data }) => sum + data.byteLength,
      -4 * width * (width + 1),
    );
    expect(Math.abs(option.bytes - stored), JSON.stringify(option)).toBeLessThan(1400);
  }
});

test("a layer that follows predicted indices is priced by what it does to the output", async () => {
  const model = sketch({ x: ["batch", 8, 64] }, (g) => {
    const positions = g.cast(g.op("Clip", [g.op("Mul", [g.dense("x", 64, 64), 30]), 0, 63]), "int64");
    const frames = g.op("GatherElements", ["x", positions], { axis: int(2) });
    return g.op("MatMul", [frames, g.random([64, 64], 1e-3)]);
  });
  const x = randomTensor([64, 8, 64]);
  const context = await contextOf(model, x);
  const { groups } = await layerCosts(context, { params: { kernel: "dynamic" }, samples: 64 }, UNCONTROLLED);
  const [[first], [last]] = groups.map(({ layers }) => layers);
  const option = groups[1].options.find(
    ({ kernel, format }) => kernel === "blockwise" && format.bits === 8,
  ) as OptionCost;
  const params = parseParams({ kernel: "dynamic", exclude: first, specific_layer_config: { [last]: ruleFor(option) } });
  const measured = await worstSqnr(model, (await context.quantizer.quantize(params, UNCONTROLLED)).model, { x });
  // The output is one of two tensors that count alike.
  expect(Math.abs(decibels(1, 2 * option.noise) - measured)).toBeLessThan(2);
});
