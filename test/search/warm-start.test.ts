import { existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { quantize, search } from "../../src/api/library.js";
import { resolveConfig } from "../../src/config/config.js";
import { sourceFromCode } from "../../src/config/config-source.js";
import { openStorageReadOnly } from "../../src/optimizer/storage/sqlite.js";
import { dryRun } from "../../src/search/run-search.js";
import { InputError } from "../../src/util/errors.js";
import { classifier, foreignQdq, renamed, save, saveSamples } from "../support/classifier.js";
import { randomTensor } from "../support/models.js";
import { scratchFolder } from "../support/scratch.js";

const folder = scratchFolder();
const study = {
  model_input: save(folder, "float.onnx", classifier()),
  calib_data: saveSamples(folder),
  n_jobs: 1,
  plot_results: false,
};

const preview = (keys: object) =>
  dryRun(resolveConfig([sourceFromCode({ ...study, output_dir: join(folder, "none"), ...keys })]), {});
const trialsIn = (output: string) => openStorageReadOnly(join(output, "auto_search.db")).trials();

test("an earlier study's best trials come first, under this model's names, even once that study is gone", async () => {
  const [earlier, later] = [scratchFolder(), scratchFolder()];
  const search_space = {
    weight: ["Int4Spec", "Int16Spec", "Int8Spec"],
    exclude: [["conv1", "head"]],
    specific_layer_config: { "c*2": { weight: ["UInt8Spec"] } },
  };
  await search({ ...study, search_space, search_algo: "Grid", output_dir: earlier });
  const ranked = trialsIn(earlier).toSorted((a, b) => Number(a.values) - Number(b.values));

  const other = renamed(classifier());
  other.graph.initializers.set("w4", randomTensor([3, 128]));
  const notes: string[] = [];
  const keys = {
    ...study,
    model_input: save(folder, "other.onnx", other),
    calib_data: saveSamples(folder, {}, "t_x"),
    warm_start: earlier,
    pruning: false,
    output_dir: later,
  };
  await search({
    ...keys,
    n_trials: 1,
    onProgress: (event) => void (event.type === "note" && notes.push(event.message)),
  });
  expect(notes.join("\n")).toMatch(/Rules for head are dropped/);
  rmSync(earlier, { recursive: true });
  await search({ ...keys, n_trials: 3 });
  const rules = { exclude: ["n0"], specific_layer_config: { n3: { weight: "UInt8Spec" } } };
  expect(trialsIn(later).map(({ params }) => params)).toEqual(ranked.map(({ params }) => ({ ...params, ...rules })));
  expect(trialsIn(later).every(({ state }) => state === "complete")).toBe(true);
});

test("another tool's Q/DQ model gives the first trial", async () => {
  const warm_start = save(folder, "foreign.onnx", renamed(foreignQdq(classifier(), 64, ["conv2"])));
  expect((await preview({ warm_start })).first_trial).toMatchObject({
    activation: "Int8Spec",
    activation_params: { symmetric: false, scale_type: "Float32" },
    weight: "Int8Spec",
    weight_params: { symmetric: true, quant_granularity: "Tensor", reduce_range: true },
    exclude: ["conv2"],
    quantize_outputs: true,
  });
});

test.each([
  { weight_params: { quant_granularity: "Channel", reduce_range: "pairs" }, exclude: ["conv1"] },
  { activation: "UInt16Spec", weight: "UInt8Spec", placement: "inputs" },
  { activation_params: { symmetric: true, scale_type: "PowerOf2" }, placement: "all", quantize_outputs: true },
  {
    activation: null,
    weight: "Int4Spec",
    weight_params: { quant_granularity: "Group", group_size: 2 },
    specific_layer_config: { head: { weight: "Float16Spec" } },
  },
  { activation: null, weight: "Int4Spec", dequantize_on_load: true },
  { activation: null, weight: "UInt8Spec", weight_params: { quant_granularity: "Channel" }, dequantize_on_load: true },
])("one of our own models is built again byte for byte: %j", async (params) => {
  const [first, second] = ["first.onnx", "second.onnx"].map((name) => join(folder, name));
  const { model_input, calib_data } = study;
  await quantize({ model_input, calib_data, params, output: first });
  const { first_trial } = await preview({ warm_start: first });
  await quantize({ model_input, calib_data, params: first_trial, output: second });
  expect(readFileSync(second).equals(readFileSync(first)), JSON.stringify(first_trial)).toBe(true);
});

test.each([
  ["a missing path", () => join(folder, "missing"), /warm_start: .*does not exist/],
  ["a float model", () => study.model_input, /warm_start: .*is not quantized/],
  ["a folder without a study", scratchFolder, /warm_start: .*holds no study/],
])("%s is refused, in a dry run too", async (_, source, message) => {
  const output_dir = join(scratchFolder(), "output");
  const error = await search({ ...study, warm_start: source(), output_dir }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toMatch(message);
  expect(existsSync(join(output_dir, "auto_search.db")) ? trialsIn(output_dir) : []).toEqual([]);
  await expect(preview({ warm_start: source() })).rejects.toThrow(message);
});

test("a study's own folder is refused", async () => {
  const output_dir = scratchFolder();
  await expect(search({ ...study, output_dir, warm_start: output_dir })).rejects.toThrow(/own output_dir/);
});
