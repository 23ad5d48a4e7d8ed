// The keys of a study file. Their descriptions become the JSON Schema that editors show.
import * as z from "zod";
import type { DataSource } from "../data/pack.js";
import { columnOptionsSchema, imageOptionsSchema } from "../data/reading/source.js";
import type { EvaluatorFunction } from "../evaluation/evaluators/evaluator.js";
import { METRIC_NAMES } from "../evaluation/metrics/metrics.js";
import { SAMPLER_NAMES } from "../optimizer/samplers/sampler-names.js";
import type { CustomSampler } from "../optimizer/study/suggester.js";
import { isObject } from "../util/json.js";
import { anyCaseEnum, knownKeys } from "../util/validation.js";

const SECONDS_IN = { ms: 0.001, s: 1, m: 60, min: 60, h: 3600, d: 86400 };
const DURATION_PART = /(\d+(?:\.\d+)?)\s*(ms|min|s|m|h|d|$)\s*/gi;

/** Converts a duration such as `1h30m` to seconds. Returns NaN if the text is not a duration. */
function secondsOf(duration: number | string): number {
  if (typeof duration === "number") return duration;
  if (duration.trim().replace(DURATION_PART, "") !== "") return Number.NaN;
  const unitOf = (name: string): number => SECONDS_IN[(name.toLowerCase() || "s") as keyof typeof SECONDS_IN];
  return [...duration.matchAll(DURATION_PART)].reduce((sum, [, count, unit]) => sum + Number(count) * unitOf(unit), 0);
}

const NO_DURATION = "expected a positive number of seconds, or a duration such as 90s, 30m or 1h30m";
const duration = z
  .union([z.number(), z.string()], NO_DURATION)
  .refine((value) => secondsOf(value) > 0, NO_DURATION)
  .transform(secondsOf);

const path = z.string("expected a path").min(1, "expected a path");
const count = (what: string): z.ZodInt => z.int(`expected a whole number of ${what}`).min(1, "expected 1 or more");
const flag = z.boolean("expected true or false");
const perChannel = z.union([z.number(), z.array(z.number()).min(1)], "expected a number, or one for each channel");

/** A value that only the library can be given, such as a function. The JSON Schema rejects it in a file. */
const fromCode = <Value>(test: (value: unknown) => boolean): z.ZodType<Value, Value> =>
  z.custom<Value>(test).meta({ not: {} });

const isBatches = (value: unknown): boolean =>
  typeof value === "function" ||
  (value instanceof Object && (Symbol.iterator in value || Symbol.asyncIterator in value));

const data = z.union([path, fromCode<DataSource>(isBatches)], "expected the path of a file or folder");

const builtInSampler = anyCaseEnum(SAMPLER_NAMES);
const sampler = z.union(
  [builtInSampler, fromCode<CustomSampler>((value) => isObject(value) && typeof value.suggest === "function")],
  { error: ({ input }) => builtInSampler.safeParse(input).error?.issues[0].message },
);

const evaluator = z.union(
  [
    path,
    knownKeys({ command: z.array(z.union([z.string(), z.number()]).transform(String)).min(1) }),
    fromCode<EvaluatorFunction>((value) => typeof value === "function"),
  ],
  'expected the path of a module, or a command as a list of words: {command: ["python3", "score.py"]}',
);

const fraction = z
  .string()
  .regex(/^\d+(\.\d*)?\s*\/\s*(?![0.]+$)\d+(\.\d*)?$/, "expected a number, or a fraction such as 1/255")
  .transform((text) => Number.parseFloat(text) / Number(text.split("/")[1]));

export const preprocessSchema = knownKeys({
  scale: z.union([z.number(), fraction], "expected a number, or a fraction such as 1/255"),
  mean: perChannel,
  std: perChannel.refine((std) => ![std].flat().includes(0), "it divides the data, so it can't be 0"),
}).partial();

const NO_CLASSES = "expected two or more names, such as [cat, dog], or the path of a text file or a config.json";
const className = z.union([z.string(), z.number(), z.boolean()], NO_CLASSES).transform(String);
export const classListSchema = z.array(className, NO_CLASSES).min(2, NO_CLASSES);

const NO_DROP = "expected a number that is 0 or more, such as 0.01, or a share of the float score, such as 1%";
const drop = z.union([z.number().min(0, NO_DROP), z.string().regex(/^\d*\.?\d+\s*%$/, NO_DROP)], NO_DROP);

const BYTES_IN = { b: 1, kb: 1e3, mb: 1e6, gb: 1e9, kib: 2 ** 10, mib: 2 ** 20, gib: 2 ** 30 };
const MILLISECONDS_IN = { us: 0.001, µs: 0.001, ms: 1, s: 1000 };
const QUANTITY = /^\s*(\d*\.?\d+)\s*([a-zµ]+|%)\s*$/i;

/** A positive number of the base unit, or a text with one of `units`. A percentage stays text: see `amountOf`. */
function limit(units: Record<string, number>, expected: string): z.ZodType<number | string, number | string> {
  const read = (given: number | string): number | string => {
    if (typeof given === "number") return given;
    const [, count, unit = ""] = QUANTITY.exec(given) ?? [];
    return unit === "%" ? `${count}%` : Number(count) * units[unit.toLowerCase()];
  };
  return z
    .union([z.number(), z.string()], expected)
    .refine((given) => amountOf(read(given), 1) > 0, expected)
    .transform(read);
}

/** The bytes or milliseconds that `max_size` or `max_latency` stands for, given the float model's. */
export function amountOf(limit: number | string, float: number): number {
  return typeof limit === "number" ? limit : (Number.parseFloat(limit) / 100) * float;
}

const NO_SIZE = "expected a size such as 25MB, or a share of the float model's, such as 20%";
const size = limit(BYTES_IN, NO_SIZE).refine((value) => typeof value === "string" || value >= 100, NO_SIZE);
const latency = limit(MILLISECONDS_IN, "expected a time such as 4ms, or a share of the float model's, such as 50%");

const OBJECTIVES = ["metric", "size", "latency"] as const;

export const studySchema = knownKeys({
  $schema: z.string().describe("Where editors find this file's schema."),
  model_input: path.describe("The float ONNX model."),
  calib_data: data.describe(
    "Calibration data: .npy, .npz, CSV, Parquet, a folder of batches or images, a module, or random.",
  ),
  eval_data: data.describe("The data that trials are scored on. Default: the calibration data."),
  calib_data_reader: data.describe("Another name for calib_data."),
  eval_data_reader: data.describe("Another name for eval_data."),
  preprocess: preprocessSchema.describe("Float inputs become (x * scale - mean) / std."),
  image: imageOptionsSchema.describe("How a folder of images becomes the model's input."),
  columns: columnOptionsSchema.describe("The columns of a CSV or Parquet file that hold the features and the labels."),
  classes: z
    .union([path, classListSchema], NO_CLASSES)
    .describe("The model's class names in order, or a file of them. Default: a config.json beside the model."),
  batch_size: count("samples").describe("Samples a run. A model's fixed batch wins."),
  search_space: z
    .union([path, z.record(z.string(), z.unknown())], "expected a preset's name, a file, or the space itself")
    .describe("What to search: a preset's name, a file, or the space itself. Default: AUTO."),
  first_trials: z.array(z.record(z.string(), z.unknown())).describe("Parameters to try before the sampler's."),
  search_algo: sampler.describe("The sampler. Default: TPE."),
  n_trials: count("trials").describe(
    "Finished trials in total, across resumes. Default: 20, the whole Grid, or as AUTO needs.",
  ),
  n_jobs: z
    .union([count("jobs").max(4096), z.literal(-1)], "expected a whole number of jobs, 1 or more")
    .describe("Trials in flight. Default, or -1: one for each core."),
  threads: count("threads").describe("Threads for each trial's evaluation. Default: cores ÷ n_jobs."),
  seed: z.int("expected a whole number").describe("Seeds the sampler and finetuning. Default: 0."),
  search_metric: anyCaseEnum(METRIC_NAMES).describe(
    "What a trial is scored by. Default: one that fits the task, else L2.",
  ),
  search_evaluator: evaluator.describe("Your own score: a module's path, or {command: [...]}."),
  direction: anyCaseEnum(["minimize", "maximize"]).describe("Default: the metric's own. An evaluator needs it."),
  objectives: z
    .array(anyCaseEnum(OBJECTIVES), "expected a list, such as [metric, size]")
    .refine((names) => new Set(names).size === names.length, "an objective is named twice")
    .refine((names) => names.includes("metric"), "the list must include metric, or the worst model could win")
    .describe("What a Pareto search trades off. Default: [metric]."),
  max_drop: drop.describe("Find the smallest or fastest model within this of the float score: 0.01, or 1%."),
  target_value: z.number().describe("Like max_drop, but a bound on the score itself, such as an sqnr of 30."),
  max_size: size.describe(
    "Find the most faithful model within a size: 25MB, or 20% of float. Default: about plain int8's.",
  ),
  max_latency: latency.describe("Likewise, for one sample on one thread: 4ms, or 50% of float."),
  optimize: anyCaseEnum(["size", "latency"]).describe("What max_drop or target_value buys. Default: size."),
  two_stage_search: flag.describe("Calibration first, then finetuning. Default: the preset's, else false."),
  pruning: flag.describe("Stop evaluating a trial that is surely losing. Default: true."),
  timeout: duration.describe("Stop this run after so long: seconds, or such as 30m."),
  trial_timeout: duration.describe("Fail a trial that takes longer than this."),
  stop_at: z.number().describe("Stop once a trial scores this well."),
  patience: count("trials").describe("Stop after so many trials without a gain."),
  output_dir: path.describe("Where the results go. Default: ./output."),
  temp_dir: path.describe("Scratch files and a cache that is kept. Default: inside output_dir, until the study ends."),
  load_study_if_exists: flag.describe("Resume a study in output_dir. When false, it is moved aside. Default: true."),
  runtime: z
    .string()
    .regex(/^\w+$/, "expected cpu, wasm, or the name of an ONNX Runtime provider")
    .toLowerCase()
    .describe("cpu, wasm, or another ONNX Runtime provider. Default: cpu."),
  queue: z.string().describe("A Redis URL: trials then run on `quantsearch worker` processes."),
  warm_start: path.describe("An earlier study's folder, or a Q/DQ model, to begin from."),
  study_name: z.string().describe("The report's title. Default: AutoSearch."),
  study_storage_db: z
    .string()
    .overwrite((name) => name.replace(/^sqlite:\/\/\//, ""))
    .regex(/^[^/\\]+$/, "expected a file's name, such as auto_search.db; it is kept in output_dir")
    .describe("The database's name inside output_dir. Default: auto_search.db."),
  plot_results: flag.describe("Write report.html. Default: true."),
  base_framework: anyCaseEnum(["onnx"]).describe("Only onnx."),
}).partial();

/** A study file's keys. Null is the same as leaving a key out. */
export type StudyKeys = { [Key in keyof z.input<typeof studySchema>]?: z.input<typeof studySchema>[Key] | null };
export type ParsedKeys = z.output<typeof studySchema>;
export type Objective = (typeof OBJECTIVES)[number];
