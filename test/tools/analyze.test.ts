import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { quantize } from "../../src/api/library.js";
import { resolveConfig } from "../../src/config/config.js";
import { sourceFromCode } from "../../src/config/config-source.js";
import { int, type Model } from "../../src/onnx/graph.js";
import { findingsOf, rankedLayers } from "../../src/tools/analysis-findings.js";
import { type AnalysisRequest, analyze } from "../../src/tools/analyze.js";
import { useBrowser } from "../support/browser.js";
import { runCli } from "../support/cli.js";
import { node, randomTensor, runModel, sqnr } from "../support/models.js";
import { plantedModel, plantedStudy } from "../support/planted.js";
import { tinyStudy } from "../support/study.js";

const analyzed = (keys: object, request: AnalysisRequest = {}) =>
  analyze(resolveConfig([sourceFromCode({ ...keys })]), request, {});

test.for([1, 6, 9])("the one sensitive layer among ten, layer%i, is ranked first", async (planted) => {
  const analysis = await analyzed(plantedStudy(plantedModel(planted)));
  const [first, ...rest] = rankedLayers(analysis);
  expect([first.name, rest.length]).toEqual([`layer${planted}`, 9]);
  expect(first.except?.sqnr).toBeGreaterThan(Math.max(...rest.map(({ except }) => except?.sqnr as number)) + 6);
  expect(first.weights?.max).toBe(8);
  expect(first.weights?.histogram.reduce((sum, count) => sum + count)).toBe(32 * 32);
  expect(findingsOf(analysis)).toEqual([
    expect.stringContaining("from the weights"),
    expect.stringContaining(`exclude: [["layer${planted}"]]`),
  ]);
});

test("its figures are those of the models that quantize builds, under per-layer rules too", async () => {
  const keys = { ...plantedStudy(), search_metric: "sqnr" };
  const wide = { "layer{6,7}": { weight: "Int16Spec" } };
  const params = { activation: "UInt8Spec", weight: "UInt8Spec", specific_layer_config: wide, exclude: ["layer0"] };
  const { whole, layers } = await analyzed(keys, { params });
  const feeds = { x: randomTensor([128, 32], "eval") };
  const exact = await runModel(keys.model_input, feeds);
  const measured = async (changes: object) => {
    const { model_input, calib_data, batch_size } = keys;
    const output = join(keys.output_dir, "variant.onnx");
    await quantize({ model_input, calib_data, batch_size, output, params: { ...params, ...changes } });
    return sqnr(exact.tanh9, (await runModel(output, feeds)).tanh9);
  };
  expect(whole.both.value).toBeCloseTo(await measured({}), 1);
  expect(whole.weights?.value).toBeCloseTo(await measured({ activation: null }), 1);
  expect(whole.activations?.value).toBeCloseTo(await measured({ weight: null, specific_layer_config: null }), 1);
  const others = { exclude: ["layer{0..5}", "layer{7..9}"], specific_layer_config: { layer6: wide["layer{6,7}"] } };
  expect(layers[6].only?.sqnr).toBeCloseTo(await measured(others), 1);
  expect(layers[3].except?.sqnr).toBeCloseTo(await measured({ exclude: ["layer0", "layer3"] }), 1);
  expect(layers[0]).toMatchObject({ rank: null, only: null, weight: "float32" });
});

test("a model whose output's size depends on its values is ranked at its last layer", async () => {
  const model: Model = plantedModel(4);
  model.graph.nodes.push(node("Relu", ["tanh9"], "positive"), node("NonZero", ["positive"], "found"));
  model.graph.nodes.push(node("Cast", ["found"], "places", { to: int(1) }));
  model.graph.outputs = [{ name: "places" }];
  const study = plantedStudy(model);
  const search_evaluator = `${study.model_input}.mjs`;
  writeFileSync(
    search_evaluator,
    "export default async ({ run, data: [{ feeds }] }) => (await run(feeds)).places.dims[1];",
  );
  const analysis = await analyzed({ ...study, search_evaluator, direction: "maximize" });
  expect([analysis.subset.measured_at, rankedLayers(analysis)[0].name]).toEqual(["last layers", "layer4"]);
  expect(analysis.whole.float.value).toBeGreaterThan(300);
});

describe("the command", () => {
  const open = useBrowser();

  test("prints a table, and writes JSON and a page of charts that needs no network", async () => {
    const study = tinyStudy({ search_space: undefined });
    const { code, stdout } = await runCli(["analyze", study.file(), "--samples", 16]);
    const saved = JSON.parse(readFileSync(join(study.out, "analysis.json"), "utf8"));
    expect([code, saved.subset.samples]).toEqual([0, 16]);
    expect(stdout).toMatch(new RegExp(`\n1 +${rankedLayers(saved)[0].name} `));
    const { page, complaints, requests } = await open(join(study.out, "analysis.html"));
    const marks = await page
      .locator("report-chart")
      .evaluateAll((all) => all.map((chart) => chart.querySelectorAll(".role-mark > *").length));
    expect(marks.filter((count) => count >= 4)).toHaveLength(6 + 2 * 4);
    expect(await page.locator("main").innerHTML()).not.toMatch(/NaN|undefined|Infinity/);
    expect([complaints, requests]).toEqual([[], []]);
  });
});

test("bad input exits 2", async () => {
  const study = tinyStudy();
  const misspelt = study.write("params.json", JSON.stringify({ exclude: ["conv7"] }));
  const [samples, rule] = [
    await runCli(["analyze", study.file(), "--samples", "few"]),
    await runCli(["analyze", study.file(), "--params", misspelt]),
  ];
  expect([samples.code, samples.stderr]).toEqual([2, expect.stringContaining("--samples")]);
  expect([rule.code, rule.stderr]).toEqual([2, expect.stringMatching(/params\.json.*"conv7" matches no layer/)]);
});
