import { existsSync, mkdirSync, statSync } from "node:fs";
import { join } from "node:path";
import sharp from "sharp";
import { expect, test } from "vitest";
import { type CustomSampler, InputError, quantize, type SearchEvent, type SearchOptions } from "../../src/index.js";
import { openStorage } from "../../src/optimizer/storage/sqlite.js";
import { type Best, readNote, writeNote } from "../../src/search/results/notes.js";
import { summarize } from "../../src/search/results/summary.js";
import { ENDLESS, hashOf, SIX, tinyStudy } from "../support/study.js";

/** An evaluator that gives the float model 0, and the trials these scores in turn. */
function scripted(...scores: number[]): Partial<SearchOptions> {
  const left = [0, ...scores];
  return { search_space: ENDLESS, direction: "maximize", search_evaluator: () => left.shift() as number };
}

test("stop_at ends a search at the first score that is good enough", async () => {
  const summary = await tinyStudy().run({ ...scripted(1, 2, 5, 9), stop_at: 5 });
  expect(summary).toMatchObject({ stop_reason: "stop_at", trials: { complete: 3 }, best: { value: 5 } });
});

test("patience counts the trials since the last gain, once there is a score to gain on", async () => {
  const summary = await tinyStudy().run({ ...scripted(Number.NaN, Number.NaN, 1, 0, 2, 2, 1, 9), patience: 2 });
  expect(summary).toMatchObject({ stop_reason: "patience", trials: { complete: 5, failed: 2 }, best: { number: 4 } });
});

test("with several objectives, a smaller model is a gain too", async () => {
  const search_space = { activation: [null], weight: ["Int16Spec", "Int8Spec", "Int4Spec"] };
  const summary = await tinyStudy().run({
    search_space,
    search_algo: "Grid",
    objectives: ["metric", "size"],
    patience: 1,
  });
  expect(summary.pareto).toHaveLength(3);
});

test("latency is an objective like the others", async () => {
  const { pareto = [], float } = await tinyStudy().run({ objectives: ["metric", "latency"], n_trials: 2 });
  expect(pareto.length).toBeGreaterThan(0);
  for (const { latency_ms } of [float, ...pareto]) expect(latency_ms).toBeGreaterThan(0);
});

test("timeout ends a search, but not before there is a model", async () => {
  const summary = await tinyStudy().run({ search_space: ENDLESS, n_trials: 10_000, timeout: "1ms" });
  expect(summary).toMatchObject({ stop_reason: "timeout", trials: { complete: 1 }, best: { number: 0 } });
});

test("progress is reported, and an AbortSignal resolves with the best so far", async () => {
  const study = tinyStudy();
  const stop = new AbortController();
  const events: SearchEvent[] = [];
  const summary = await study.run({
    signal: stop.signal,
    onProgress(event) {
      events.push(event);
      if (event.type === "trial" && event.done === 2) stop.abort();
    },
  });
  expect(summary.stop_reason).toBe("interrupted");
  expect(events).toContainEqual({ type: "stage", stage: "search", done: 0, total: 6 });
  expect(events).toContainEqual(expect.objectContaining({ type: "step", number: 1 }));
  expect(events.filter(({ type }) => type === "trial")).toMatchObject([
    { trial: study.trials()[0], done: 1, total: 6 },
    { trial: study.trials()[1], best: { number: summary.best?.number } },
  ]);
  expect(statSync(join(study.out, "best_model.onnx")).size).toBe(summary.best?.size_bytes);
});

test("aborted before any trial, it rejects with the signal's reason", async () => {
  const study = tinyStudy();
  const stop = new AbortController();
  const running = study.run({ signal: stop.signal });
  stop.abort(new Error("changed my mind"));
  await expect(running).rejects.toThrow("changed my mind");
  expect(existsSync(study.out)).toBe(false);
});

test("what onProgress throws stops the search, and comes back to the caller", async () => {
  const study = tinyStudy();
  const onProgress = (event: SearchEvent) => {
    if (event.type === "step") throw new Error("my bug");
  };
  await expect(study.run({ onProgress })).rejects.toThrow("my bug");
  expect((await study.run()).trials.failed).toBe(0);
  await expect(study.run({ signal: new AbortController() as never })).rejects.toThrow(InputError);
});

test("a custom sampler chooses the trials, knowing the results so far", async () => {
  const study = tinyStudy({ n_trials: 3, pruning: false });
  const seen: unknown[] = [];
  const choose = (weight: string) => ({ activation: null, weight, weight_params: { quant_granularity: "Channel" } });
  const search_algo: CustomSampler = {
    suggest({ trials }) {
      seen.push(trials.at(-1)?.values?.[0]);
      return choose(SIX.weight[trials.length]);
    },
  };
  await study.run({ search_algo });
  expect(study.trials().map(({ params }) => params)).toEqual(SIX.weight.map(choose));
  expect(seen).toEqual([undefined, study.trials()[0].value, study.trials()[1].value]);
  const stray = { suggest: () => choose("Float8Spec") };
  await expect(study.run({ search_algo: stray, n_trials: 4 })).rejects.toThrow(/weight can't take that value/);
});

test("a winner that is larger or slower than the float model is called so, and quantize builds it again", async () => {
  const study = tinyStudy({ search_space: { activation: ["Int32Spec"], weight: ["Int32Spec"] } });
  const { warnings, files } = await study.run();
  expect(warnings.join()).toContain("larger than the float one");
  const store = openStorage(files.database);
  const saysSlower = (ms: number) => {
    writeNote(store, "best", { ...(readNote(store, "best") as Best), latency: { ms, float_ms: 1 } });
    return summarize(store, { folder: study.out, database: files.database }).warnings.join().includes("slower than");
  };
  expect([0.5, 1.5].map(saysSlower)).toEqual([false, true]);
  store.close();
  const { model_input, calib_data } = study.keys;
  const { output } = await quantize({
    model_input,
    calib_data,
    params: files.params,
    output: join(study.out, "b.onnx"),
  });
  expect(hashOf(output)).toBe(study.bestHash());
});

test("images without preprocess earn a warning", async () => {
  const study = tinyStudy({ n_trials: 1, eval_data: null });
  const calib_data = join(study.folder, "images");
  mkdirSync(calib_data);
  await sharp({ create: { width: 6, height: 6, channels: 3, background: "teal" } }).toFile(join(calib_data, "a.png"));
  expect((await study.run({ calib_data })).warnings.join()).toContain("raw pixels");
  expect((await study.run({ calib_data, preprocess: { scale: 1 } })).warnings.join()).not.toContain("raw pixels");
});

test("a winner that is far from the float model is called so", async () => {
  const warningsWith = async (percentile: number) => {
    const search_space = { activation_params: { calibration_method: "Percentile", percentile } };
    return (await tinyStudy({ search_space }).run()).warnings.join();
  };
  expect(await warningsWith(55)).toContain("far from the float ones");
  expect(await warningsWith(100)).not.toContain("far from the float ones");
});
