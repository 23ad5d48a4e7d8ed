import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { search } from "../../../src/api/library.js";
import type { SearchEvent } from "../../../src/execution/events.js";
import { openStorageReadOnly } from "../../../src/optimizer/storage/sqlite.js";
import { readNote } from "../../../src/search/results/notes.js";
import { listTrials } from "../../../src/search/results/trials.js";
import { runCli } from "../../support/cli.js";
import { randomTensor, runModel, sqnr } from "../../support/models.js";
import { plantedStudy } from "../../support/planted.js";
import { tinyStudy } from "../../support/study.js";

const TARGET = { search_metric: "sqnr", target_value: 14 } as const;

const storeOf = ({ output_dir }: { output_dir: string }) => openStorageReadOnly(join(output_dir, "auto_search.db"));
const historyOf = (keys: { output_dir: string }) =>
  listTrials(storeOf(keys)).map(({ number, stage, state, params, value }) => ({ number, stage, state, params, value }));

function fileFor(keys: { model_input: string }) {
  writeFileSync(`${keys.model_input}.json`, JSON.stringify(keys));
  return `${keys.model_input}.json`;
}

test("size: the sensitive layer gets the bits, the bound holds on new data, and the recipe rebuilds the file", async () => {
  const keys = { ...plantedStudy(), ...TARGET };
  const { best, goal, files } = await search(keys);
  const ranked = readNote(storeOf(keys), "sensitivity")?.layers.toSorted((a, b) => a.sqnr - b.sqnr);
  expect(ranked?.[0].name).toBe("layer6");
  const formats = Object.fromEntries(best?.coverage?.layers.map(({ name, weight }) => [name, weight]) ?? []);
  expect(formats.layer6).not.toMatch(/int4/);
  expect(Object.values(formats).filter((format) => format?.endsWith("int4")).length).toBeGreaterThan(4);
  expect(best?.size_bytes).toBeLessThan(listTrials(storeOf(keys))[0].size_bytes as number);

  const feeds = { x: randomTensor([2000, 32], "new") };
  const [exact, rounded] = await Promise.all(
    [keys.model_input, files.model as string].map((path) => runModel(path, feeds)),
  );
  expect(goal?.met).toBe(true);
  expect(goal?.interval?.[0]).toBeGreaterThanOrEqual(14);
  expect(sqnr(exact.tanh9, rounded.tanh9)).toBeGreaterThan(14);

  const again = join(keys.output_dir, "again.onnx");
  await runCli([
    "quantize",
    keys.model_input,
    "--calib",
    keys.calib_data,
    "--params",
    files.params as string,
    "-o",
    again,
  ]);
  expect(readFileSync(again).equals(readFileSync(files.model as string))).toBe(true);
});

test("a search that is stopped twice, once between stages, runs the same trials as one that is not", async () => {
  const [whole, broken] = [0, 1].map(() => ({ ...plantedStudy(), ...TARGET, n_jobs: 2, n_trials: 10 }));
  await search(whole);
  const stops: ((event: SearchEvent) => boolean)[] = [
    (event) => event.type === "note" && event.message.includes("base scheme"),
    (event) => event.type === "trial" && event.trial.number === 6,
  ];
  for (const stop of stops) {
    const controller = new AbortController();
    const onProgress = (event: SearchEvent) => stop(event) && controller.abort();
    const summary = await search({ ...broken, signal: controller.signal, onProgress });
    expect(summary.stop_reason).toBe("interrupted");
  }
  expect((await runCli(["resume", broken.output_dir])).code).toBe(0);
  expect(historyOf(broken)).toEqual(historyOf(whole));
});

test("n_trials covers all stages, and more of them carry the search on", async () => {
  const keys = { ...plantedStudy(), ...TARGET };
  await search({ ...keys, n_trials: 1 });
  expect(historyOf(keys).map(({ stage }) => stage)).toEqual(["base"]);
  await search({ ...keys, n_trials: 5 });
  expect(historyOf(keys).map(({ stage }) => stage)).toEqual(["base", "base", "precision", "precision", "precision"]);
});

test("a space of the user's keeps its activations and its exclusions", async () => {
  const search_space = { activation: ["Int8Spec"], weight: ["Int8Spec"], placement: ["all"], exclude: [["layer2"]] };
  const keys = { ...plantedStudy(), ...TARGET, target_value: 22, search_space };
  const { best, goal, trials } = await search(keys);
  expect(historyOf(keys)[0].value).toBeLessThan(22);
  expect([goal?.met, trials.failed]).toEqual([true, 0]);
  const layers = best?.coverage?.layers ?? [];
  expect(layers[2]).toMatchObject({ weight: "float32", activation: "float32" });
  expect(layers[6].weight).not.toBe("int4");
  expect(layers.filter(({ weight }) => weight === "int4").length).toBeGreaterThan(2);
  expect(layers.filter(({ activation }) => activation === "int8").length).toBeGreaterThan(4);
});

test("an evaluator's drop is relative to its own float score, in its own direction", async () => {
  const study = plantedStudy();
  const evaluator = `${study.model_input}.mjs`;
  const feeds = { x: randomTensor([8, 32], "own") };
  const exact = (await runModel(study.model_input, feeds)).tanh9.data as Float32Array;
  writeFileSync(
    evaluator,
    `export default async ({ run }) => {
      const { tanh9 } = await run({ x: { type: "float32", dims: [8, 32], data: Float32Array.of(${feeds.x.data}) } });
      return [${exact}].reduce((sum, value, at) => sum + Math.abs(value - tanh9.data[at]), 5);
    };`,
  );
  const keys = { ...study, search_evaluator: evaluator, direction: "minimize", max_drop: "100%", n_trials: 8 } as const;
  const { best, goal } = await search(keys);
  expect(goal).toMatchObject({
    met: true,
    bound: expect.closeTo(10),
    message: expect.stringContaining("estimate alone"),
  });
  expect(best?.value).toBeLessThanOrEqual(goal?.bound as number);
  expect(best?.metrics.sqnr).toBeGreaterThan(0);
});

test("a target that can't be met saves the closest model, and exits 3", async () => {
  const keys = { ...plantedStudy(), search_metric: "cos", target_value: 1.5, n_trials: 6 };
  const { code, stdout } = await runCli(["run", fileFor(keys)]);
  expect([code, stdout]).toEqual([3, expect.stringContaining("The float model itself scores only 1.")]);
  const { best } = JSON.parse(readFileSync(join(keys.output_dir, "summary.json"), "utf8"));
  expect(best.value).toBe(Math.max(...historyOf(keys).map(({ value }) => value as number)));
});

test("latency: regions are timed as trials, and the float model is returned if none is good enough", async () => {
  const study = tinyStudy({ search_space: undefined, search_metric: "sqnr", target_value: 150, optimize: "latency" });
  const { best, goal, files, trials } = await study.run({ n_trials: 8 });
  expect([best?.params, goal?.met, trials.failed]).toEqual([null, true, 0]);
  expect(readFileSync(files.model as string).equals(readFileSync(study.keys.model_input))).toBe(true);
  expect(study.trials().find(({ stage }) => stage === "regions")?.params.exclude).toEqual(["conv1"]);
  expect(study.trials().every(({ latency_ms }) => latency_ms !== null)).toBe(true);
});

test("a dry run shows the budget", async () => {
  const { stdout } = await runCli(["run", fileFor({ ...plantedStudy(), ...TARGET }), "--dry-run", "--json"]);
  expect(JSON.parse(stdout).stages).toEqual([
    { name: "base", trials: 4 },
    { name: "precision", trials: 20 },
  ]);
});
