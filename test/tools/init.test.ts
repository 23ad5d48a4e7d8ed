import { existsSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { Ajv } from "ajv";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { resolveConfig } from "../../src/config/config.js";
import { sourceFromCode, sourceFromFile } from "../../src/config/config-source.js";
import { studyJsonSchema } from "../../src/config/json-schema.js";
import { dryRun } from "../../src/search/run-search.js";
import { writeStudyFile } from "../../src/tools/init.js";
import { readDocument } from "../../src/util/documents/document.js";
import { packagePath } from "../../src/util/files.js";
import { classifier, save, saveSamples } from "../support/classifier.js";
import { buildModel, node } from "../support/models.js";
import { scratchFolder } from "../support/scratch.js";

const published = JSON.parse(readFileSync(packagePath("study.schema.json"), "utf8"));
const validate = new Ajv({ strictTypes: false, strictTuples: false }).compile(published);

describe("the JSON Schema", () => {
  test("is current", () => {
    const fix = "Regenerate it: npm run build && node dist/cli/main.js schema > study.schema.json";
    expect(JSON.stringify(published) === JSON.stringify(studyJsonSchema()), fix).toBe(true);
  });

  const files = ["studies", "search-spaces"].flatMap((folder) =>
    readdirSync(packagePath(folder)).flatMap((name) => (/\.(ya?ml|json|toml)$/.test(name) ? `${folder}/${name}` : [])),
  );
  test.each(files)("accepts %s", (file) => {
    expect(validate(readDocument(packagePath(file)).value), JSON.stringify(validate.errors?.[0])).toBe(true);
  });

  test.each([
    "search_algo: tpe",
    "n_trials: null",
    "search_space: {weight: [Int4Spec, null], smooth_alpha: {type: float, low: 0.2, high: 0.8}}",
    "search_space: {weight: Int8Spec, weight_params: {only_if: weight, 'symmetric,calibration_method': [[true, MinMax]]}}",
    "search_space: {algorithms: adaround, adaround_params: {NumIterLR: [[100, 0.1]], beta_range: [[20, 2]]}}",
    "search_space: {exclude: [[a, b], null], specific_layer_config: {head: {weight: [Int8Spec, Int16Spec]}}}",
    "search_space: {layer_type_config: [null, {Conv: {weight: Int4Spec}}]}",
    "first_trials: [{weight_params: {reduce_range: pairs}}]",
    "n_trails: 3",
    "search_metric: L3",
    "preprocess: {sacle: 2}",
    "search_space: {wieght: [Int8Spec]}",
    "search_space: {weight_params: {quant_granularity: [Chanel]}}",
    "search_space: {specific_layer_config: {head: {wieght: [Int8Spec]}}}",
    "first_trials: [{weight: [Int8Spec]}]",
  ])("agrees with the reader about %s", (text) => {
    const keys = { model_input: "m.onnx", calib_data: "random", ...parse(text) };
    const read = () => resolveConfig([sourceFromCode(keys)]);
    if (validate(keys)) expect(read).not.toThrow();
    else expect(read).toThrow();
  });
});

describe("init", () => {
  test("writes a study that runs once its data exists, with its hints on or off", async () => {
    const folder = scratchFolder();
    const path = join(folder, "study.yaml");
    const flags = sourceFromCode({ model_input: save(folder, "model.onnx", classifier()) });
    const { missing } = writeStudyFile(flags, path, false);
    expect(missing).toHaveLength(2);
    for (const file of missing) renameSync(saveSamples(folder), file);
    expect((await dryRun(resolveConfig([sourceFromFile(path)]), {})).layers).toBe(4);

    const text = readFileSync(path, "utf8");
    const hinted = parse(text.replace(/^# (?= *[a-z_]+:( |$))/gm, ""));
    expect(hinted.image).toMatchObject({ size: [6, 6], color: "RGB", layout: "NCHW" });
    expect(validate(hinted)).toBe(true);
    const address = new URL(/\$schema=(.*)/.exec(text)?.[1] as string, pathToFileURL(path));
    expect(existsSync(fileURLToPath(address))).toBe(true);
    expect(() => writeStudyFile(flags, path, false)).toThrow(/--force/);
  });

  test("no name or path can break the file", () => {
    const folder = scratchFolder();
    const pieces = [
      "\n",
      "\r",
      "\u0085",
      "\u2028",
      "\x7f",
      "seed: 7",
      '"',
      "'",
      "#",
      ": ",
      "1",
      "e5",
      ".",
      "inf",
      "None",
      "-",
      "@",
    ];
    const awkward = fc.array(fc.constantFrom(...pieces), { minLength: 1, maxLength: 4 }).map((parts) => parts.join(""));
    const property = fc.property(awkward, awkward, (name, file) => {
      const model = buildModel({ inputs: { [name]: [name, 4] }, nodes: [node("Relu", [name], "y")] });
      const keys = { model_input: save(folder, "model.onnx", model), calib_data: join(folder, file) };
      // A line break in the path of a missing file is taken for a Windows path in double quotes.
      if (!existsSync(keys.calib_data)) writeFileSync(keys.calib_data, "");
      writeStudyFile(sourceFromCode(keys), join(folder, "study.yaml"), true);
      expect(resolveConfig([sourceFromFile(join(folder, "study.yaml"))])).toMatchObject({ ...keys, seed: 0 });
    });
    fc.assert(property, {
      seed: 1,
      numRuns: 60,
      examples: [
        ["x", ".inf"],
        ["x", "1.e5"],
      ],
    });
  });
});
