import { chmodSync, mkdirSync, readdirSync, readFileSync, renameSync, statSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { searchAndReport } from "../../src/api/library.js";
import { resolveConfig } from "../../src/config/config.js";
import { sourceFromCode } from "../../src/config/config-source.js";
import type { EvaluatorContext, SearchOptions } from "../../src/index.js";
import { SAMPLER_NAMES } from "../../src/optimizer/samplers/sampler-names.js";
import { sourceFromStudy } from "../../src/search/results/stored-settings.js";
import { classifier, save } from "../support/classifier.js";
import { randomTensor } from "../support/models.js";
import { writeNpz } from "../support/npy.js";
import { ENDLESS, hashOf, SIX, tinyStudy } from "../support/study.js";

test("7 + 7 trials are the 14 of one go, pruned ones included", async () => {
  const [whole, halves] = [0, 1].map(() => tinyStudy({ search_space: ENDLESS, n_jobs: 2 }));
  const { trials } = await whole.run({ n_trials: 14 });
  await halves.run({ n_trials: 7 });
  await halves.run({ n_trials: 14 });
  expect(trials.pruned).toBeGreaterThan(0);
  expect(halves.history()).toEqual(whole.history());
  expect(halves.bestHash()).toBe(whole.bestHash());
});

test("one seed gives the same trials with 4 jobs, whichever ends first", async () => {
  const search_evaluator = async ({ run, data }: EvaluatorContext) => {
    const [batch] = data;
    const { head } = await run(batch.feeds);
    await sleep(60 * Math.random());
    return Number(head.data[0]);
  };
  const keys = { search_space: ENDLESS, search_evaluator, direction: "minimize", n_jobs: 4, n_trials: 24 } as const;
  const [first, second] = [tinyStudy(keys), tinyStudy(keys)];
  await first.run();
  await second.run();
  expect(second.history()).toEqual(first.history());
});

test.each(SAMPLER_NAMES)("%s evaluates a 2 × 3 space once over, with 20 trials and 4 jobs", async (search_algo) => {
  const models: string[] = [];
  const search_evaluator = ({ modelPath }: EvaluatorContext) => models.push(hashOf(modelPath));
  const summary = await tinyStudy().run({
    search_algo,
    search_evaluator,
    direction: "minimize",
    n_trials: 20,
    n_jobs: 4,
  });
  expect(summary).toMatchObject({ stop_reason: "exhausted", trials: { complete: 6, pruned: 0, failed: 0 } });
  // The float model is scored too.
  expect([models.length, new Set(models).size]).toEqual([7, 7]);
});

test("a conditional grid is walked once, across a resume", async () => {
  const adaround_params = { only_if: "algorithms", learning_rate: [0.1, 0.2, 0.3], num_iterations: 2 };
  const study = tinyStudy({ search_space: { algorithms: [null, "adaround"], adaround_params }, search_algo: "Grid" });
  await study.run({ n_trials: 2 });
  expect(await study.run()).toMatchObject({ stop_reason: "exhausted", trials: { failed: 0 } });
  expect(study.trials().map(({ params }) => params.adaround_params)).toEqual([
    undefined,
    ...[0.1, 0.2, 0.3].map((learning_rate) => ({ learning_rate, num_iterations: 2 })),
  ]);
});

test("a study is refused once its scores would mean something else, and fresh moves it aside", async () => {
  const study = tinyStudy({ n_trials: 1 });
  await study.run();
  const [before, best] = [study.trials(), study.bestHash()];
  const refusal = (what: string, keys: Partial<SearchOptions> = {}) =>
    expect(study.run(keys)).rejects.toThrow(`can't be resumed, because ${what} changed`);
  await refusal("the preprocessing (preprocess) and the metric (search_metric)", {
    preprocess: { scale: 2 },
    search_metric: "L1",
  });
  writeNpz(study.keys.eval_data as string, { x: randomTensor([64, 3, 6, 6], 1) });
  await refusal("the evaluation data");
  const retrained = classifier();
  retrained.graph.initializers.set("w4", randomTensor([5, 128], 6));
  save(study.folder, "float.onnx", retrained);
  writeNpz(study.keys.calib_data as string, { x: randomTensor([40, 3, 6, 6], 2) });
  await refusal("the model, the calibration data, and the evaluation data");
  expect(study.trials()).toEqual(before);

  await study.run({ load_study_if_exists: false });
  const previous = readdirSync(study.out).find((name) => name.startsWith("previous-")) as string;
  expect(hashOf(join(study.out, previous, "best_model.onnx"))).toBe(best);
  expect(study.bestHash()).not.toBe(best);
});

test("history that still applies is kept when choices are reordered, added or removed", async () => {
  const study = tinyStudy({ search_algo: "Grid" });
  const run = (...weight: string[]) => study.run({ search_space: { activation: [null], weight } });
  await run("Int16Spec", "Int4Spec");
  const before = study.trials();
  expect(before.map(({ state }) => state)).toEqual(["complete", "pruned"]);
  await run("Int4Spec", "Int8Spec", "Int16Spec");
  expect(study.trials()).toMatchObject([...before, { params: { weight: "Int8Spec" }, state: "pruned" }]);

  // Both were pruned in favour of a trial that can no longer win.
  const { best } = await run("Int4Spec", "Int8Spec");
  expect(best).toMatchObject({ number: 2, params: { weight: "Int8Spec" } });
  expect(study.trials()).toMatchObject([before[0], {}, { state: "complete", samples: 64 }]);
  expect(readFileSync(join(study.out, "best_model.onnx"))).toHaveLength(study.trials()[2].size_bytes as number);
});

test("resume follows a project that was moved, and remembers its preset", async () => {
  const study = tinyStudy({ search_space: "int8_search", n_trials: 1 });
  await study.run();
  const moved = `${study.folder}-moved`;
  renameSync(study.folder, moved);
  const config = resolveConfig([sourceFromStudy(join(moved, "output")), sourceFromCode({ n_trials: 2 })]);
  const { trials, study: setup } = await searchAndReport(config, {});
  expect(trials.complete + trials.pruned).toBe(2);
  expect(setup).toMatchObject({ preset: "INT8_SEARCH", model: join(moved, "float.onnx") });
});

test("a start that fails leaves alone what another run has put in a folder that it made", async () => {
  const study = tinyStudy();
  const calib_data = () => {
    mkdirSync(join(study.out, "other"));
    return [];
  };
  await expect(study.run({ calib_data, output_dir: join(study.out, "ours") })).rejects.toThrow(/no samples/);
  expect(readdirSync(study.out)).toEqual(["other"]);
});

test("a folder that can't be written is named", async () => {
  const study = tinyStudy();
  const output_dir = join(study.keys.model_input, "output");
  await expect(study.run({ output_dir })).rejects.toThrow(`Can't write to ${output_dir}`);
  // Root may write anywhere.
  if (!process.getuid?.()) return;
  mkdirSync(study.out);
  chmodSync(study.out, 0o555);
  await expect(study.run()).rejects.toThrow(`Can't write to ${study.out}: permission is denied`);
});

test("scratch space and memory level off over 500 trials", async () => {
  const search_space = { ...SIX, activation: ["UInt8Spec"], smooth_alpha: { type: "float", low: 0.1, high: 0.9 } };
  const study = tinyStudy({ search_space, search_algo: "Random", n_trials: 500, batch_size: 64 });
  const usage = new Map<number, { disk: number; memory: number }>();
  const measure = () => {
    const names = readdirSync(join(study.out, ".temp"), { recursive: true, encoding: "utf8" });
    const disk = names.reduce((sum, name) => sum + statSync(join(study.out, ".temp", name)).size, 0);
    return { disk, memory: process.memoryUsage.rss() };
  };
  await study.run({
    onProgress: (event) => event.type === "trial" && event.done % 250 === 0 && usage.set(event.done, measure()),
  });
  const [half, end] = [...usage.values()];
  expect(end.disk).toBeLessThan(1.2 * half.disk);
  expect(end.memory - half.memory).toBeLessThan(100e6);
}, 600_000);
