// The commands that work on a model without searching: init, inspect, analyze, quantize, compare and schema.

import type { Tolerance } from "../../evaluation/difference.js";
import { InputError } from "../../util/errors.js";
import { shellWord } from "../../util/words.js";
import type { QuantizeArgs } from "../actions/build-action.js";
import { defineCommand, JSON_FLAG, numeric, text, toggle } from "../flags/command.js";
import { DATA_FLAGS, studyFlags } from "../flags/study-flags.js";
import { EXIT, print, printJson, shortPath } from "../terminal/print.js";
import { RUN_FLAGS } from "./search-commands.js";

export const initCommand = defineCommand({
  usage: "init <model>",
  summary: "Write a commented study file for a model",
  positionals: { model: "The float .onnx model" },
  flags: {
    output: { ...text("The file to write"), alias: "o", default: "study.yaml" },
    force: toggle("Overwrite it if it exists"),
    ...studyFlags(["calib", "eval", "scale", "mean", "std", "feature-columns", "label-column", "batch-size"]),
    ...JSON_FLAG,
  },
  examples: ["init model.onnx --calib photos/ --scale 1/255"],
  async run(args: { model: string; output: string; force?: boolean; json?: boolean }) {
    const { writeStudyFile } = await import("../../tools/init.js");
    const { sourceFromFlags } = await import("../flags/flag-sources.js");
    const result = writeStudyFile(sourceFromFlags(args, { model_input: args.model }), args.output, args.force === true);
    const [study, missing] = [shortPath(result.study), result.missing.map(shortPath)];
    const first = missing.length ? `Save your data as ${missing.join(" and ")}, check` : "Check";
    if (args.json) printJson(result);
    else print(`Wrote ${study}. ${first} its preprocessing, and then:`, `  quantsearch run ${shellWord(study)}`);
    return EXIT.done;
  },
});

export const inspectCommand = defineCommand({
  usage: "inspect <model>",
  summary: "Show a model's inputs and layers, and what can be quantized",
  positionals: { model: "An .onnx model" },
  flags: { nodes: toggle("List every node by name, not just the layers"), ...JSON_FLAG },
  async run({ model, nodes = false, json }: { model: string; nodes?: boolean; json?: boolean }) {
    const { inspectModel } = await import("../../tools/inspect.js");
    const { showInspection } = await import("../actions/show-inspection.js");
    const inspection = await inspectModel(model);
    if (json) printJson(inspection);
    else print(showInspection(inspection, nodes));
    return EXIT.done;
  },
});

type AnalyzeArgs = { study: string; params?: string; samples?: string; all?: boolean; json?: boolean; quiet?: boolean };

function samplesOf(given: string | undefined): number | undefined {
  const samples = numeric(given);
  if (samples === undefined || (typeof samples === "number" && Number.isInteger(samples) && samples > 0))
    return samples;
  throw new InputError(`--samples: expected a whole number, 1 or more, not "${given}".`);
}

export const analyzeCommand = defineCommand({
  usage: "analyze <study>",
  summary: "Find where quantization loses accuracy: weights or activations, and which layers",
  positionals: { study: "A study file (.yaml, .json, .toml), or a float .onnx model with --calib" },
  flags: {
    ...studyFlags([
      "calib",
      "eval",
      ...DATA_FLAGS,
      "seed",
      "metric",
      "evaluator",
      "direction",
      "out",
      "jobs",
      "threads",
    ]),
    params: text("The scheme to analyze, such as a best_params.json (default: the first of search_space, or int8)"),
    samples: text("Samples to rank the layers on (default: up to 128, fewer for a large model)"),
    all: toggle("List every layer, not only the 15 most sensitive"),
    ...RUN_FLAGS,
  },
  examples: ["analyze study.yaml", "analyze model.onnx --calib calib.npz --eval eval.npz --params best_params.json"],
  async run(args: AnalyzeArgs) {
    const samples = samplesOf(args.samples);
    const { performAnalysis } = await import("../actions/analyze-action.js");
    return performAnalysis({ ...args, samples });
  },
});

export const quantizeCommand = defineCommand({
  usage: "quantize <models..>",
  summary: "Quantize by a recipe or a few flags, without searching",
  positionals: { models: "One or more float .onnx models" },
  flags: {
    output: { ...text("The file to write; for several models, a folder"), alias: "o", demandOption: true },
    ...studyFlags(["calib"]),
    params: text("A best_params.json, or a file of parameters. The other flags override it"),
    kernel: text("How layers run: qdq (default), dynamic, dynamic_per_token, blockwise or float"),
    bits: text("Of the weights: 2 to 8 (default: 8), or 16"),
    "activation-bits": text("8 (default) or 16 (the default with --bits 16)"),
    "weight-only": toggle("Leave activations float (the default without --calib and --params)"),
    "per-channel": toggle("A weight scale for each channel (default); or --no-per-channel"),
    "group-size": text("A weight scale for every so many weights instead"),
    method: text("How ranges are chosen: MinMax (default), Percentile, Entropy, MinMSE and others"),
    ...studyFlags([...DATA_FLAGS, "seed"]),
    scales: text("Also write the scales and zero points to this JSON file; for several models, a folder"),
    ...JSON_FLAG,
  },
  examples: [
    "quantize model.onnx --calib calib.npz --params output/best_params.json -o model.int8.onnx",
    "quantize transformer.onnx --kernel dynamic -o transformer.int8.onnx",
    "quantize a.onnx b.onnx --bits 4 -o small/",
  ],
  async run(args: QuantizeArgs) {
    // yargs would silently keep the last of --flag and --no-flag, so look at the raw arguments.
    for (const flag of ["per-channel", "weight-only"]) {
      if (process.argv.includes(`--${flag}`) && process.argv.includes(`--no-${flag}`)) {
        throw new InputError(`--${flag} and --no-${flag} exclude each other. Keep one.`);
      }
    }
    return (await import("../actions/build-action.js")).quantizeModels(args);
  },
});

type Bound = "min-sqnr" | "atol" | "rtol";
type CompareArgs = { a: string; b: string; data: string; params?: string; layers?: boolean; json?: boolean } & {
  [Flag in Bound]?: string;
};

function toleranceOf(args: CompareArgs): Tolerance | undefined {
  const read = (flag: Bound, least: number): number | undefined => {
    const value = numeric(args[flag]);
    if (value === undefined || (typeof value === "number" && value >= least)) return value;
    throw new InputError(`--${flag}: expected a number${least === 0 ? ", 0 or more" : " of dB"}, not "${value}".`);
  };
  const tolerance = { min_sqnr: read("min-sqnr", -Infinity), atol: read("atol", 0), rtol: read("rtol", 0) };
  return Object.values(tolerance).some((bound) => bound !== undefined) ? tolerance : undefined;
}

export const compareCommand = defineCommand({
  usage: "compare <a> <b>",
  summary: "Check one model's outputs against another's, and find where they diverge",
  positionals: { a: "The reference model", b: "The model to check" },
  flags: {
    data: { ...text("Data to run both on: .npz, .npy, .csv, a folder, a module, or random"), demandOption: true },
    params: text("A best_params.json to take the preprocessing from"),
    ...studyFlags(DATA_FLAGS),
    "min-sqnr": text("The least SQNR of each output, in dB (default: 20, unless --atol or --rtol is given)"),
    atol: { ...text("Each value must have |b - a| <= atol + rtol * |a|"), alias: "tolerance" },
    rtol: text("Likewise"),
    layers: toggle("Compare layer by layer too (default); or --no-layers"),
    ...JSON_FLAG,
  },
  examples: ["compare model.onnx output/best_model.onnx --data eval.npz --params output/best_params.json"],
  async run(args: CompareArgs) {
    const tolerance = toleranceOf(args);
    const { compareModels } = await import("../../tools/compare/compare.js");
    const { readRecipe } = await import("../../config/recipe.js");
    const { withProgress } = await import("../terminal/progress.js");
    const { withDataFlags } = await import("../flags/flag-sources.js");
    const { showComparison } = await import("../actions/show-comparison.js");
    const recipe = withDataFlags(args.params ? readRecipe(args.params) : { params: null }, args);
    const { a, b, data, layers = true } = args;
    const comparison = await withProgress({}, (options) =>
      compareModels({ ...recipe, models: [a, b], data, tolerance, layers }, options),
    );
    if (args.json) printJson(comparison);
    else print(showComparison(comparison));
    return comparison.passed ? EXIT.done : EXIT.failed;
  },
});

export const schemaCommand = defineCommand({
  usage: "schema",
  summary: "Print the JSON Schema of study files, for editors",
  flags: { json: { ...JSON_FLAG.json, hidden: true } },
  async run() {
    const { studyJsonSchema } = await import("../../config/json-schema.js");
    printJson(studyJsonSchema());
    return EXIT.done;
  },
});
