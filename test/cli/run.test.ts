import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { InferenceSession, Tensor } from "onnxruntime-node";
import { beforeAll, describe, expect, test } from "vitest";
import type { Summary } from "../../src/index.js";
import { runCli } from "../support/cli.js";
import { randomTensor } from "../support/models.js";
import { writeNpz } from "../support/npy.js";
import { EVALUATION, hashOf, SIX, tinyStudy } from "../support/study.js";

/** Nothing of ours: ONNX Runtime, and the preprocessing of the study below. */
async function logitsOf(path: string) {
  const session = await InferenceSession.create(path);
  const x = (EVALUATION.data as Float32Array).map((value) => (value * 0.5 - 0.25) / 2);
  const { head } = await session.run({ x: new Tensor("float32", x, EVALUATION.dims) });
  await session.release();
  return Array.from(head.data as Float32Array);
}

describe("a finished run", () => {
  const study = tinyStudy({
    search_space: { ...SIX, activation: ["UInt8Spec"], weight: ["Int4Spec", "UInt8Spec"] },
    preprocess: { scale: "1/2", mean: 0.25, std: 2 },
    plot_results: true,
  });
  let summary: Summary;
  let stderr: string;
  beforeAll(async () => {
    const ended = await runCli(["run", study.file({ n_trials: 1 }), "--trials", 20, "--jobs", 2, "--json"]);
    expect(ended.code, ended.stderr).toBe(0);
    [summary, stderr] = [JSON.parse(ended.stdout), ended.stderr];
  });

  test("reports the value that plain ONNX Runtime gives best_model.onnx", async () => {
    const [exact, actual] = [
      await logitsOf(study.keys.model_input),
      await logitsOf(join(study.out, "best_model.onnx")),
    ];
    const errors = exact.map((value, at) => value - actual[at]);
    const distances = Array.from({ length: 64 }, (_, row) => Math.hypot(...errors.slice(5 * row, 5 * row + 5)));
    const l2 = distances.reduce((sum, distance) => sum + distance) / 64;
    expect(l2).toBeGreaterThan(0);
    expect((summary.best?.value as number) / l2).toBeCloseTo(1, 4);
    expect(summary.best?.size_bytes).toBe(readFileSync(join(study.out, "best_model.onnx")).length);
  });

  test("prints summary.json on stdout and progress on stderr, and leaves no scratch files", () => {
    expect(summary).toEqual(JSON.parse(readFileSync(join(study.out, "summary.json"), "utf8")));
    expect(summary).toMatchObject({ stop_reason: "exhausted", float: { value: 0 }, study: { n_jobs: 2 } });
    expect(stderr).toMatch(/\[4\/4\] trial \d/);
    expect(readdirSync(study.out).filter((name) => !name.startsWith("auto_search.db-"))).toEqual([
      ...["auto_search.db", "auto_search.db.lock", "auto_search.log"],
      ...["best_model.onnx", "best_params.json", "report.html", "summary.json"],
    ]);
  });

  test("has a recipe from which quantize builds the same bytes", async () => {
    const { model_input, calib_data } = study.keys;
    const [recipe, output] = [join(study.out, "best_params.json"), join(study.folder, "again.onnx")];
    const ended = await runCli([
      "quantize",
      model_input,
      "--calib",
      calib_data as string,
      "--params",
      recipe,
      "-o",
      output,
    ]);
    expect(ended.code, ended.stderr).toBe(0);
    expect(hashOf(output)).toBe(study.bestHash());
  });

  test("lists its trials as JSON and as a table, and resume only shows the result again", async () => {
    const trials = JSON.parse((await runCli(["trials", study.out, "--json"])).stdout);
    expect(trials).toHaveLength(4);
    const { number, value, params } = summary.best as NonNullable<Summary["best"]>;
    expect(trials[number as number]).toMatchObject({ stage: "search", state: "complete", value, params, error: null });
    expect((await runCli(["trials", study.out])).stdout).toMatch(new RegExp(`\\* ${number} +search +complete`));
    const resumed = await runCli(["resume", study.out, "--quiet"]);
    expect(resumed.stdout).toMatch(/4 trials .* exhausted[\s\S]*float +best[\s\S]*latency[\s\S]*best_model\.onnx/);
    expect(resumed.stderr).not.toContain("trial");
    expect(study.trials()).toEqual(trials);
  });
});

describe("bad input exits 2 with one line, and leaves nothing behind", () => {
  const study = tinyStudy();
  const otherShape = writeNpz(join(study.folder, "wide.npz"), { x: randomTensor([4, 3, 6, 7]) });
  test.each<[string, object, RegExp]>([
    ["a misspelt key", { n_trails: 3 }, /study\.json:\d+: .*Did you mean "n_trials"/],
    ["a model that is none", { model_input: study.write("text.onnx", "hello") }, /text\.onnx/],
    ["data of another shape", { eval_data: otherShape }, /eval_data: .*wide\.npz/],
    ["a layer that is not there", { search_space: { exclude: [["conv9"]] } }, /conv9/],
    [
      "a sampler that does not suit",
      { search_algo: "GPS", objectives: ["metric", "size"] },
      /json:\d+: search_algo: GPS/,
    ],
    ["a mean for other channels", { preprocess: { mean: [1, 2] } }, /json:\d+: preprocess: mean and std/],
    [
      "Python as a module",
      { search_evaluator: study.write("s.py", ""), direction: "maximize" },
      /s\.py .* as a command/,
    ],
    ["a metric without its labels", { search_metric: "accuracy" }, /needs labels/],
  ])("%s", async (_name, keys, message) => {
    const ended = await runCli(["run", study.file(keys), "--out", join(study.out, "deep"), "--json"]);
    expect(ended).toMatchObject({ code: 2, stdout: "" });
    expect(ended.stderr).toMatch(/^error: .*\n$/);
    expect(ended.stderr).toMatch(message);
    expect(existsSync(study.out)).toBe(false);
  });
});

test("--dry-run takes a bare model with flags, and writes nothing", async () => {
  const { folder, write, out } = tinyStudy();
  write("space.json", JSON.stringify(SIX));
  const flags = ["--calib", "x.npz", "--space", "space.json", "--sampler", "grid", "--dry-run", "--json"];
  const { stdout, code } = await runCli(["run", "float.onnx", ...flags], { cwd: folder });
  expect(code).toBe(0);
  expect(JSON.parse(stdout)).toMatchObject({ layers: 4, space_size: "6", stages: [{ name: "search", trials: 6 }] });
  expect(existsSync(out)).toBe(false);
});

test("when every trial fails, it exits 1 with the first cause", async () => {
  const study = tinyStudy({ direction: "maximize", n_trials: 2 });
  study.write("score.mjs", 'export default () => { throw new RangeError("no such device"); };');
  const { code, stderr } = await runCli(["run", study.file({ search_evaluator: "score.mjs" })]);
  expect(code).toBe(1);
  expect(stderr).toMatch(/error: All 2 trials failed. The first, trial 0: .*RangeError: no such device\n$/);
  expect(existsSync(join(study.out, "best_model.onnx"))).toBe(false);
});

test("a target that can't be met exits 3, with the closest model saved", async () => {
  const study = tinyStudy({ search_metric: "sqnr", n_trials: 3, search_space: { ...SIX, weight: ["Int4Spec"] } });
  const { code, stdout, stderr } = await runCli(["run", study.file(), "--target", 500, "--json"]);
  expect(code, stderr).toBe(3);
  expect(JSON.parse(stdout).goal.met).toBe(false);
  expect(existsSync(join(study.out, "best_model.onnx"))).toBe(true);
});

test("a data module that prints and leaves a timer running neither spoils --json nor keeps the process alive", async () => {
  const study = tinyStudy({ n_trials: 1 });
  const module = `setInterval(() => {}, 1000);
    export default function* () { console.log("loading"); yield new Float32Array(108).fill(1); }`;
  const { code, stdout, stderr } = await runCli([
    "run",
    study.file(),
    "--calib",
    study.write("data.mjs", module),
    "--json",
  ]);
  expect(code, stderr).toBe(0);
  expect(JSON.parse(stdout).trials.complete).toBe(1);
  expect(stderr).toContain("loading");
});

test("resume says which stopping rule still holds, and none lifts it", async () => {
  const study = tinyStudy({ stop_at: 1e9, n_trials: 3 });
  await study.run();
  expect((await runCli(["resume", study.out])).stderr).toContain("--stop-at none");
  expect(study.trials()).toHaveLength(1);
  expect((await runCli(["resume", study.out, "--stop-at", "none"])).stderr).not.toContain("still holds");
  expect(study.trials()).toHaveLength(3);
});

test("quantize does not write over its calibration data", async () => {
  const { model_input, calib_data } = tinyStudy().keys;
  const { code, stderr } = await runCli(["quantize", model_input, "--calib", `${calib_data}`, "-o", `${calib_data}`]);
  expect([code, stderr]).toEqual([2, expect.stringContaining("is the calibration data itself")]);
});

test("a message names the flag or the argument that is at fault", async () => {
  const { keys, out } = tinyStudy();
  const quantized = await runCli(["quantize", keys.model_input, "--runtime", "nothing", "-o", `${out}.onnx`]);
  expect(quantized.stderr).toContain("error: --runtime: ");
  expect((await runCli(["run", "study.txt"])).stderr).toContain("study.txt: expected a study file");
});

test("--dry-run says what would become of the study that is there", async () => {
  const study = tinyStudy({ n_trials: 1 });
  await study.run();
  const plan = async (...flags: string[]) => (await runCli(["run", study.file(), "--dry-run", ...flags])).stderr;
  expect(await plan()).toContain("would be resumed, with 1 trial done");
  expect(await plan("--metric", "cos")).toMatch(/warning: A real run would be refused: .*search_metric/);
});

test("a calib_size beyond the data earns a warning", async () => {
  const { warnings } = await tinyStudy({ n_trials: 1, search_space: { calib_size: [null, 5000] } }).run();
  expect(warnings).toContainEqual(expect.stringContaining("calib_size goes up to 5000"));
});
