import { writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { expect, test } from "vitest";
import { sourcesFor } from "../../src/cli/flags/flag-sources.js";
import { resolveConfig } from "../../src/config/config.js";
import { settingsOf } from "../../src/search/results/stored-settings.js";
import { InputError } from "../../src/util/errors.js";
import { scratchFolder } from "../support/scratch.js";

const folder = scratchFolder();
const BASE = "model_input: m.onnx\ncalib_data: c.npz\n";

function read(name: string, text: string, flags: Record<string, unknown> = {}) {
  writeFileSync(join(folder, name), text);
  return resolveConfig(sourcesFor(join(folder, name), flags));
}

const YAML = `${BASE}preprocess: { scale: 1/4, mean: [1, 2, 3] }
timeout: 1h30m
search_metric: SQNR
search_space:
  algorithms: [null, adaround]
  adaround_params:
    only_if: { algorithms: adaround }
    learning_rate: { type: float, low: 1e-3, high: 0.1, log: true }
`;

const JSON_TEXT = `{"model_input": "m.onnx", "calib_data_reader": "c.npz", "eval_data_reader": null,
  "preprocess": {"scale": 0.25, "mean": [1, 2, 3]}, "timeout": 5400, "search_metric": "sqnr",
  "search_space": {"algorithms": [null, "AdaRound"], "adaround_params": {"only_if": {"algorithms": "adaround"},
    "learning_rate": {"type": "float", "low": 0.001, "high": 0.1, "log": true}}}}`;

const TOML = `model_input = "m.onnx"
calib_data = "c.npz"
preprocess = { scale = "1/4", mean = [1, 2, 3] }
timeout = "90m"
search_metric = "sqnr"
[search_space]
algorithms = ["None", "adaround"]
[search_space.adaround_params]
only_if = { algorithms = "adaround" }
learning_rate = { type = "float", low = 1e-3, high = 0.1, log = true }
`;

test("YAML, JSON and TOML give the same study, with paths relative to the file", () => {
  const { keys } = settingsOf(read("study.yaml", YAML));
  expect(keys).toMatchObject({
    model_input: join(folder, "m.onnx"),
    output_dir: join(folder, "output"),
    preprocess: { scale: 0.25, mean: [1, 2, 3] },
    timeout: 5400,
    direction: "maximize",
    search_space: { algorithms: [null, "adaround"], adaround_params: { learning_rate: { low: 0.001 } } },
  });
  expect(settingsOf(read("study.json", JSON_TEXT)).keys).toEqual(keys);
  expect(settingsOf(read("study.toml", TOML)).keys).toEqual(keys);
});

test("flags override the file, and their paths are relative to the working directory", () => {
  expect(read("study.yaml", YAML, { scale: "1/2", timeout: "5", calib: "other.npz", fresh: true })).toMatchObject({
    preprocess: { scale: 0.5, mean: [1, 2, 3] },
    timeout: 5,
    calib_data: join(process.cwd(), "other.npz"),
    load_study_if_exists: false,
  });
  expect(() => read("study.yaml", YAML, { trials: "0" })).toThrow("--trials: expected 1 or more");
});

test.each([
  ["n_trials: 2.5", /study\.yaml:3: n_trials: expected a whole number/],
  ['n_trials: "-30"', /n_trials: expected 1 or more/],
  ["timeout: soon", /:3: timeout: expected a positive number of seconds/],
  ["search_algo: TEP", /:3: search_algo: .*TPE/],
  ["search_evaluator: score.mjs", /direction: missing/],
  ["calib_data_reader: d.npz", /it means calib_data/],
  ["study_storage_db: summary.json", /:3: study_storage_db: that name is taken/],
  ["search_space: {calib_size: {type: float, low: 1, high: 9}}", /:3: search_space\.calib_size: it takes whole/],
  ["search_space: {weight: Float16Spec, algorithms: gptq}", /algorithms: gptq tunes integer weights/],
  ["search_space: {calibration_method: [MinMax]}", /belongs inside activation_params or weight_params/],
  ["search_space: {n_trials: 3}", /a key of the study/],
  ["objectives: [size]", /must include metric/],
  ["optimize: size", /it needs max_drop/],
  ["preprocess: {std: [1, 0]}", /can't be 0/],
  ["search_space: INT8_SERCH", /Did you mean "INT8_SEARCH"/],
  ["search_space:\n  weight: [Int8Spek]", /:4: search_space\.weight: .*Int8Spec/],
  ["search_space:\n  weight: []", /:4: search_space\.weight: the list is empty/],
  ["first_trials: [{wieght: Int8Spec}]", /first_trials\.0.*Did you mean "weight"/],
])("%j is refused", (text, message) => {
  expect(() => read("study.yaml", BASE + text)).toThrow(InputError);
  expect(() => read("study.yaml", BASE + text)).toThrow(message);
});

test.each([
  ["search_metric: accuracy\nmax_drop: 1", /:4: max_drop: .*every model is within 1\. Did you mean 0\.01/],
  ["search_metric: top5\nstop_at: 99", /no model reaches 99\. Did you mean 0\.99/],
  ["search_space: {weight: Float8Spec, weight_params: {symmetric: [true, false]}}", /symmetric.*50% of the space/],
  ["search_space: {cle_algo: [null, cle], cle_params: {cle_steps: [1, 2]}}", /where cle_algo is not cle.*only_if/],
  ["direction: maximize", /seeks the worst model/],
  ["search_space: {exclude: [a, b]}", /write \[\["a","b"\]\]/],
  ["search_space: {activation_params: {percentile: [99, 99.9]}}", /no effect, as calibration_method is never/],
  ["search_space: {algorithms: gptq, gptq_params: {optim_device: 'cuda:0'}}", /uses the CPU/],
])("%j earns a warning", (text, message) => {
  expect(read("study.yaml", BASE + text).warnings).toEqual([expect.stringMatching(message)]);
});

test("inside a group, a list may be written as Quark's categorical, with a condition", () => {
  const { space } = read(
    "study.yaml",
    `${BASE}search_space:
  activation_params:
    calibration_method: { type: categorical, choices: [minmax, percentile] }
    percentile: { type: categorical, choices: [99, 99.9], only_if: { calibration_method: Percentile } }`,
  );
  expect([space.size, space.first()]).toEqual([3n, { activation_params: { calibration_method: "MinMax" } }]);
});

test("an unused value that a joint parameter ties to one choice earns no warning", () => {
  const joint = '"calibration_method,percentile": [[MinMax, 100], [Percentile, 99], [Percentile, 99.9]]';
  expect(read("study.yaml", `${BASE}search_space: {activation_params: {${joint}}}`).warnings).toEqual([]);
});

test("a path may begin at the home folder", () => {
  expect(read("study.yaml", `${BASE}output_dir: ~/results`).output_dir).toBe(join(homedir(), "results"));
});
