import {
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { saveModel } from "../../src/onnx/encode.js";
import { classifier, save } from "../support/classifier.js";
import { runCli } from "../support/cli.js";
import { randomTensor } from "../support/models.js";
import { countingEvaluator, hashOf, tinyStudy } from "../support/study.js";

function put(path: string, content = "mine") {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
  return path;
}

const asides = (folder: string) => readdirSync(folder).filter((name) => name.startsWith("previous-"));
const movedAside = (folder: string, name: string) =>
  asides(folder)
    .map((aside) => join(folder, aside, name))
    .filter((path) => existsSync(path));
const texts = (paths: string[]) => paths.map((path) => readFileSync(path, "utf8"));

describe("an input in the way of a result", () => {
  test("is refused, also through a link", async () => {
    const study = tinyStudy();
    const model = put(join(study.out, "best_model.onnx"));
    copyFileSync(study.keys.model_input, model);
    symlinkSync(study.out, join(study.folder, "link"));
    for (const model_input of [model, join(study.folder, "link", "best_model.onnx")]) {
      await expect(study.run({ model_input, load_study_if_exists: false })).rejects.toThrow(
        "is the float model itself",
      );
    }
    expect(hashOf(model)).toBe(hashOf(study.keys.model_input));
    const file = put(join(study.out, "summary.json"), JSON.stringify(study.keys));
    expect(await runCli(["run", file])).toMatchObject({ code: 2, stderr: expect.stringContaining("the study file") });
  });

  test("is refused if it is the model's external data, or the recipe", async () => {
    const study = tinyStudy();
    mkdirSync(study.out);
    const first = join(study.out, "best_model.onnx");
    saveModel(classifier(), first, { externalData: true });
    const [model, data] = [join(study.out, "float.onnx"), `${first}.data`];
    copyFileSync(first, model);
    const before = hashOf(data);
    await expect(study.run({ model_input: model })).rejects.toThrow("external data itself");
    const recipe = study.write("recipe.json", '{"activation": null, "use_external_data_format": true}');
    for (const [flags, what] of [
      [["-o", data], "external data"],
      [["-o", first], "external data"],
      [["-o", join(study.folder, "q.onnx"), "--scales", recipe], "the recipe"],
    ] as const) {
      const refused = await runCli(["quantize", model, "--params", recipe, ...flags]);
      expect(refused).toMatchObject({ code: 2, stderr: expect.stringContaining(what) });
    }
    expect(hashOf(data)).toBe(before);
  });
});

test("a search moves the user's files aside, leaves those in .temp, and knows its own on resuming", async () => {
  const study = tinyStudy({ search_space: "AUTO", n_trials: 1, plot_results: true });
  const names = ["summary.json", "report.html", "best_model.onnx", "best_model.onnx.data", "auto_search.log"];
  for (const name of names) put(join(study.out, name));
  const kept = [".temp/notes", ".temp/cache/notes", "report.html.my.partial"].map((name) => put(join(study.out, name)));
  expect((await study.run()).warnings.join()).toContain("aside");
  expect(texts(names.flatMap((name) => movedAside(study.out, name)))).toEqual(names.map(() => "mine"));
  expect(texts(kept)).toEqual(["mine", "mine", "mine"]);
  await study.run();
  expect(asides(study.out)).toHaveLength(1);

  const best = study.bestHash();
  for (const name of ["summary.json", "best_model.onnx", "best_params.json"]) put(join(study.out, name), "{}");
  await study.run();
  expect(texts(movedAside(study.out, "best_params.json"))).toEqual(["{}"]);
  expect(texts(movedAside(study.out, "summary.json")).sort()).toEqual(["mine", "{}"]);
  expect(study.bestHash()).toBe(best);
});

test.each<[string, (path: string) => void]>([
  ["removed", (path) => rmSync(path)],
  ["emptied", (path) => truncateSync(path)],
  ["cut in a page", (path) => truncateSync(path, statSync(path).size - 100)],
  ["cut between pages", (path) => truncateSync(path, 8192)],
])("the winner of a study whose database was %s is kept", async (_how, damage) => {
  const study = tinyStudy({ n_trials: 1 });
  await study.run();
  const best = study.bestHash();
  damage(join(study.out, "auto_search.db"));
  await study.run({ search_space: { activation: [null], weight: ["UInt16Spec"] } });
  expect(movedAside(study.out, "best_model.onnx").map(hashOf)).toEqual([best]);
  expect(study.bestHash()).not.toBe(best);
});

test("report and analyze replace only their own files", async () => {
  const study = tinyStudy({ n_trials: 3 });
  await study.run();
  const charts = join(study.out, "charts");
  const commands = [
    ["report", study.out],
    ["analyze", study.file(), "--threads", 1],
    ["report", study.out, "--format", "png"],
    ["report", study.out, "--format", "svg"],
  ];
  const runAll = async () => {
    for (const command of commands) expect(await runCli(command)).toMatchObject({ code: 0 });
  };
  await runAll();
  const [chart] = readdirSync(charts);
  for (const path of [join(charts, chart), join(study.out, "report.html"), join(study.out, "analysis.json")]) put(path);
  await runAll();
  const listed = (folder: string) => asides(folder).flatMap((aside) => readdirSync(join(folder, aside)));
  expect(listed(study.out).sort()).toEqual(["analysis.json", "report.html"]);
  expect(listed(charts)).toEqual([chart]);
}, 180_000);

test("export refuses a changed model, and the database as its output", async () => {
  const study = tinyStudy({ n_trials: 1 });
  await study.run();
  const exportTo = (path: string) => runCli(["export", study.out, "--trial", 0, "-o", path]);
  expect((await exportTo(join(study.out, "auto_search.db"))).stderr).toContain("is the study's database");
  const retrained = classifier();
  retrained.graph.initializers.set("w4", randomTensor([5, 128], 6));
  save(study.folder, "float.onnx", retrained);
  const output = join(study.folder, "trial.onnx");
  expect(await exportTo(output)).toMatchObject({ code: 2, stderr: expect.stringMatching(/the model .* changed/) });
  expect(existsSync(output)).toBe(false);
});

describe("a fault of the machine", () => {
  const removing = (name: string) => `(await import("node:fs")).rmSync(beside("${name}"), { recursive: true })`;
  const faulty = (fault: string) => {
    const study = tinyStudy({ direction: "minimize", n_trials: 3 });
    const search_evaluator = study.write("score.mjs", countingEvaluator(`if (call === 2) ${fault};`));
    return { study, file: study.file({ search_evaluator }) };
  };

  test.each([
    [removing("output/.temp"), "were removed"],
    [removing("output/.temp/cache"), "were removed"],
    ['throw new Error("EMFILE: too many open files")', "Too many files"],
    ['throw new Error("std::bad_alloc")', "out of memory"],
  ])("is no trial's result: %s", async (fault, message) => {
    const { study, file } = faulty(fault);
    expect(await runCli(["run", file])).toMatchObject({ code: 2, stderr: expect.stringContaining(message) });
    expect((await runCli(["run", file])).code).toBe(0);
    expect(study.trials().map(({ state }) => state)).toEqual(["complete", "complete", "complete"]);
  });

  test("is explained if the output folder or TMPDIR is gone", async () => {
    const { study, file } = faulty(removing("output"));
    expect(await runCli(["run", file])).toMatchObject({ code: 2, stderr: expect.stringContaining("during the run") });
    const { model_input: model } = study.keys;
    for (const command of [
      ["quantize", model, "-o", join(study.folder, "q.onnx")],
      ["compare", model, model, "--data", "random"],
    ]) {
      const failed = await runCli(command, { env: { TMPDIR: join(study.folder, "absent") } });
      expect(failed).toMatchObject({ code: 2, stderr: expect.stringContaining("Set TMPDIR") });
    }
  });
});

test("--no-timeout lifts a rule, and a flag that has no such form says so", async () => {
  const study = tinyStudy({ n_trials: 1, timeout: 1000, patience: 5 });
  await study.run();
  const lifted = await runCli(["resume", study.out, "--no-timeout", "--no-patience"]);
  expect(lifted.code).toBe(0);
  expect((await runCli(["resume", study.out])).stderr).not.toContain("still holds");
  expect((await runCli(["run", study.file(), "--no-mean"])).stderr).toContain("There is no --no-mean");
});
