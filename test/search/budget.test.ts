import { mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { quantize, search } from "../../src/api/library.js";
import { resolveConfig } from "../../src/config/config.js";
import { sourceFromCode } from "../../src/config/config-source.js";
import type { TrialRecord } from "../../src/optimizer/storage/storage.js";
import { bestWithin, budgetOf } from "../../src/search/strategies/budget/limits.js";
import { runCli } from "../support/cli.js";
import { buildModel, node, randomTensor, runModel, sqnr } from "../support/models.js";
import { writeNpz } from "../support/npy.js";
import { plantedModel, plantedStudy } from "../support/planted.js";
import { scratchFolder } from "../support/scratch.js";
import { hashOf, tinyStudy } from "../support/study.js";

const SLOW = { max_latency: "10000%" };

describe("the limits", () => {
  const keysOf = (keys: object) => resolveConfig([sourceFromCode({ model_input: "m", calib_data: "c", ...keys })]);
  const limitsOf = (keys: object, ratio = 0.5) =>
    budgetOf(keysOf(keys), { bytes: 1e8, ms: 8 }, { bytes: 25e6, ratio }, "matrix").limits;

  test.each([
    [{}, 25.75e6, 0.575],
    [{ max_size: "20MB" }, 20e6, 1.02],
    [{ max_size: "2 MiB" }, 2 ** 21, 1.02],
    [{ max_size: "15%" }, 15e6, 1.02],
    [{ max_size: 12345 }, 12345, 1.02],
    [{ max_latency: "4ms" }, Infinity, 0.5],
    [{ max_latency: "150%" }, Infinity, 1.5],
    [{ max_size: "0.03gb", max_latency: "800us" }, 30e6, 0.1],
  ])("of %j", (keys, bytes, ratio) => {
    expect(limitsOf(keys)).toEqual({ bytes: expect.closeTo(bytes), ratio: expect.closeTo(ratio) });
  });

  test("are never slower than float by default", () => {
    expect(limitsOf({}, 1.7).ratio).toBe(1.02);
  });

  test.each([
    [{ max_size: "25 parsecs" }, /max_size: expected a size such as 25MB/],
    [{ max_size: 0.2 }, /max_size: expected a size/],
    [{ max_latency: "0%" }, /max_latency: expected a time/],
    [{ max_size: "20%", max_drop: 0.1 }, /max_size: max_drop asks for another search/],
    [{ max_latency: "2ms", objectives: ["metric", "size"] }, /max_latency: objectives asks for another search/],
  ])("%j are refused", (keys, message) => {
    expect(() => keysOf(keys)).toThrow(message);
  });

  test("rank a trial by the user's limits, then by being no slower than float, then by its score", () => {
    const trial = (number: number, value: number, size_bytes: number, latency_ratio: number) =>
      ({ number, state: "complete", details: { value, size_bytes, latency_ratio } }) as unknown as TrialRecord;
    const budget = budgetOf(keysOf({ max_size: 1000 }), { bytes: 4000, ms: 1 }, { bytes: 1100, ratio: 0.5 }, "matrix");
    const trials = [trial(0, 50, 1100, 0.5), trial(1, 40, 900, 1.5), trial(2, 30, 950, 0.9), trial(3, 20, 500, 0.2)];
    const winner = (count: number) => bestWithin(budget, trials.slice(0, count), "maximize")?.number;
    expect([1, 2, 3, 4].map(winner)).toEqual([0, 1, 2, 2]);
  });
});

test("within a size, the sensitive layer gets the bits, and the recipe rebuilds the winner", async () => {
  const keys = plantedStudy();
  const { best, budget, files } = await search({ ...keys, max_size: "42%", ...SLOW, n_trials: 3 });
  expect(statSync(files.model as string).size).toBeLessThanOrEqual(0.42 * statSync(keys.model_input).size);
  expect(budget).toMatchObject({ met: true, plain: { trial: 0 } });
  const feeds = { x: randomTensor([256, 32], "unseen") };
  const scoreOf = async (path: string) =>
    sqnr((await runModel(plantedModel(6), feeds)).tanh9, (await runModel(path, feeds)).tanh9);
  const output = join(keys.output_dir, "other.onnx");
  await quantize({ model_input: keys.model_input, params: { kernel: "dynamic" }, output });
  expect(await scoreOf(files.model as string)).toBeGreaterThan((await scoreOf(output)) + 6);
  expect(best?.params).not.toHaveProperty("mixed_precision");

  await quantize({ model_input: keys.model_input, calib_data: keys.calib_data, params: files.params, output });
  expect(hashOf(output)).toBe(hashOf(files.model as string));
  await runCli(["export", keys.output_dir, "--trial", best?.number as number, "-o", `${output}.2`]);
  expect(hashOf(`${output}.2`)).toBe(hashOf(output));
});

test("a missed budget is exit code 3, with the closest model saved", async () => {
  const { model_input, calib_data, output_dir } = plantedStudy();
  const flags = ["--calib", calib_data, "--out", output_dir, "--trials", 2];
  const { code, stdout } = await runCli(["run", model_input, ...flags, "--max-size", "1%"]);
  expect([code, stdout]).toEqual([3, expect.stringMatching(/No model was within \d+ B\. The closest/)]);
  expect(statSync(join(output_dir, "best_model.onnx")).size).toBeLessThan(0.3 * statSync(model_input).size);
  const again = await runCli(["run", model_input, ...flags, "--max-size", "50%"]);
  expect(again.stderr).toMatch(/the budget \(max_size, max_latency\) changed/);
});

test("the default search gives the same result for any jobs, on a rerun and on a resume", async () => {
  const study = () => tinyStudy({ search_space: undefined });
  const [alone, parallel, resumed] = [study(), study(), study()];
  const summary = await alone.run();
  expect(summary.study.preset).toBe("AUTO");
  await parallel.run({ n_jobs: 3 });
  await resumed.run({ n_trials: 2 });
  // The study's own copy of the timings serves a resume, but those that it has yet to take come from the cache.
  await resumed.run();
  for (const other of [parallel, resumed]) {
    expect(other.history()).toEqual(alone.history());
    expect(other.bestHash()).toBe(alone.bestHash());
  }
});

test("plain int8 is saved before any trial is scored", async () => {
  const study = tinyStudy({ search_space: undefined });
  const stop = new AbortController();
  const onProgress = (event: { type: string; message?: string }) =>
    event.message?.startsWith("Saved plain") && stop.abort();
  await expect(study.run({ signal: stop.signal, onProgress })).rejects.toThrow(/abort/);
  const feeds = { x: randomTensor([8, 3, 6, 6]) };
  const [exact, saved] = await Promise.all(
    [study.keys.model_input, join(study.out, "best_model.onnx")].map(
      async (path) => Object.values(await runModel(path, feeds))[0],
    ),
  );
  expect(sqnr(exact, saved)).toBeGreaterThan(15);
  expect(sqnr(exact, saved)).toBeLessThan(80);
  expect((await runCli(["resume", study.out, "--trials", 1])).code).toBe(0);
});

test("a study that began with INT8_SEARCH by default goes on with it", async () => {
  const study = tinyStudy({ search_space: "INT8_SEARCH", n_trials: 1 });
  await study.run();
  const summary = await study.run({ search_space: undefined, n_trials: 2 });
  expect(summary).toMatchObject({ study: { preset: "INT8_SEARCH" }, trials: { failed: 0 } });
  expect(summary.budget).toBeUndefined();
});

test("the space that init writes gives the same search as AUTO, and any sampler searches it", async () => {
  const keys = plantedStudy();
  const cwd = scratchFolder();
  await runCli(["init", keys.model_input, "--calib", keys.calib_data, "--eval", keys.eval_data, "--batch-size", 32], {
    cwd,
  });
  const run = async (...flags: (string | number)[]) =>
    JSON.parse((await runCli(["run", "study.yaml", "--json", ...flags], { cwd })).stdout);
  const written = await run("--trials", 3);
  const { files, study } = await search({ ...keys, search_metric: "sqnr", n_trials: 3 });
  expect(written.study.search_space).toEqual(study.search_space);
  expect(hashOf(written.files.model)).toBe(hashOf(files.model as string));
  const { trials } = await run("--sampler", "QMC", "--trials", 7, "--out", "qmc");
  expect(trials.complete + trials.pruned).toBe(7);
  expect((await run("--max-drop", 0.5, "--metric", "L2", "--trials", 6, "--out", "goal")).trials.failed).toBe(0);
});

test("a large model's trials race on a part of the data, and the winner is scored on all of it", async () => {
  // One sample is so much work that it counts as large on any CPU.
  const [rows, width, samples] = [1024, 1024, 140];
  const model = buildModel({
    inputs: { x: ["batch", 1, width] },
    nodes: [
      node("Mul", ["x", "rows"], "wide"),
      node("MatMul", ["wide", "w"], "layer"),
      node("ReduceMean", ["layer", "axis"], "y"),
    ],
    constants: {
      rows: randomTensor([4 * rows, 1], 1, 0.1, 1),
      w: randomTensor([width, 256], 2),
      axis: { type: "int64", dims: [1], data: BigInt64Array.of(1n) },
    },
  });
  const x = randomTensor([samples, 1, width]);
  const folder = scratchFolder();
  const data = {
    calib_data: writeNpz(join(folder, "c.npz"), { x: randomTensor([2, 1, width], 3) }),
    eval_data: writeNpz(join(folder, "e.npz"), { x }),
  };
  const keys = { ...plantedStudy(model), ...data, batch_size: 1, n_trials: 1, search_metric: "sqnr" as const };
  const raced = await search(keys);
  const [trial] = JSON.parse((await runCli(["trials", keys.output_dir, "--json"])).stdout);
  expect(trial.samples).toBeLessThan(samples);
  const whole = await search({ ...keys, pruning: false, output_dir: join(folder, "whole") });
  expect(raced.best?.value).toBe(whole.best?.value);
  expect(raced.best?.value).not.toBe(trial.value);
});

test("a search works where the cache folder can't be written", async () => {
  const study = tinyStudy({ search_space: undefined, n_trials: 2 });
  const blocked = join(study.folder, "cache");
  writeFileSync(blocked, "");
  mkdirSync(join(study.folder, "tmp"));
  const { code, stderr } = await runCli(["run", study.file()], {
    env: { XDG_CACHE_HOME: blocked, TMPDIR: join(study.folder, "tmp") },
  });
  expect(code, stderr).toBe(0);
  expect(JSON.parse(readFileSync(join(study.out, "summary.json"), "utf8")).trials.failed).toBe(0);
});

test("quantize refuses mixed_precision, which only a search can resolve", async () => {
  const { model_input, calib_data, output_dir: output } = plantedStudy();
  await expect(quantize({ model_input, calib_data, output, params: { mixed_precision: true } })).rejects.toThrow(
    /only a search/,
  );
});

test("a layer that the space excludes stays float, and costs the others no bits", async () => {
  const search_space = { mixed_precision: true, kernel: "dynamic", exclude: [["layer0", "layer1", "layer2"]] };
  const first_trials = [{ kernel: "dynamic" }];
  const { best } = await search({
    ...plantedStudy(plantedModel(99)),
    search_space,
    first_trials,
    search_metric: "sqnr",
  });
  expect(best?.coverage?.layers.slice(0, 3).map(({ weight }) => weight)).toEqual(Array(3).fill("float32"));
  expect(best?.value).toBeGreaterThan(30);
});

test("the user's first trials run before those of AUTO", async () => {
  const study = tinyStudy({ search_space: undefined, first_trials: [{ kernel: "float" }], n_trials: 3 });
  await study.run();
  expect(study.trials().map(({ params }) => params.mixed_precision)).toEqual([undefined, false, true]);
});

test("a size budget counts external data", async () => {
  const keys = plantedStudy();
  const search_space = { mixed_precision: true, kernel: "dynamic", use_external_data_format: true };
  const { best, budget, files } = await search({ ...keys, search_space, max_size: "45%", ...SLOW });
  const sizes = ["", ".data"].map((end) => statSync(`${files.model}${end}`, { throwIfNoEntry: false })?.size ?? 0);
  expect([best?.size_bytes, budget?.met]).toEqual([sizes[0] + sizes[1], true]);
  expect(best?.size_bytes).toBeLessThanOrEqual(budget?.max_size_bytes as number);
});

test("a search ends by itself once nothing is left to gain", async () => {
  const { stop_reason, trials } = await search({ ...plantedStudy(), ...SLOW });
  expect(stop_reason).toBe("patience");
  expect(trials.complete + trials.pruned).toBeLessThan(20);
});
