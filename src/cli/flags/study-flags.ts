// The flags that stand for keys of a study file.

import { existsSync } from "node:fs";
import { type Flags, numeric, text, toggle } from "./command.js";

interface KeyFlag {
  key: string;
  option: Flags[string];
  read?(given: never): unknown;
}

const number = (key: string, describe: string): KeyFlag => ({ key, option: text(describe), read: numeric });
const word = (key: string, describe: string): KeyFlag => ({ key, option: text(describe) });
/** Defines the flag of a stopping rule. The value `none` removes a rule that a file or the stored study has set. */
const limit = (key: string, describe: string): KeyFlag => ({
  key,
  option: { ...text(`${describe}; or none`), removable: true },
  read: (given: string | false) => (given === false || /^none$/i.test(given) ? null : numeric(given)),
});
const names = (given: string): string[] =>
  given
    .replace(/^\s*\[(.*)\]\s*$/, "$1")
    .split(",")
    .map((name) => name.trim().replace(/^(["'])(.*)\1$/, "$2"));
/** Reads a list with commas or spaces between its items, also as Python or NumPy prints it. */
const list = (given: string): unknown[] =>
  given
    .replace(/^\s*[[(]\s*(.*?),?\s*[\])]\s*$/s, "$1")
    .trim()
    .split(given.includes(",") ? /\s*,\s*/ : /\s+/)
    .map((item) => numeric(item.replace(/^(["'])(.*)\1$/, "$2")));
const perChannel = (key: string, describe: string): KeyFlag => ({
  ...word(key, describe),
  read(given: string) {
    const values = list(given);
    return values.length === 1 ? values[0] : values;
  },
});

const KEY_FLAGS = {
  calib: word("calib_data", "Calibration data: .npz, .npy, .csv, a folder, a module, or random"),
  eval: word("eval_data", "Data to score on (default: the calibration data)"),
  scale: number("preprocess.scale", "Inputs become (x * scale - mean) / std, such as 1/255"),
  mean: perChannel("preprocess.mean", "One number, or one per channel: 0.485,0.456,0.406"),
  std: perChannel("preprocess.std", "Likewise"),
  "feature-columns": { ...word("columns.features", "A table's columns that feed the model: age,height"), read: names },
  "label-column": word("columns.label", "A table's column of labels: a name, a position from 1, or none"),
  classes: {
    ...word("classes", "The class names in order: cat,dog, a text file, or a config.json"),
    read: (given: string) => (given.includes(",") && !existsSync(given) ? names(given) : given),
  },
  "batch-size": number("batch_size", "Samples a run"),
  runtime: word("runtime", "cpu, wasm, or another ONNX Runtime provider"),
  seed: number("seed", "The seed (default: 0)"),
  space: word("search_space", "A preset or a file (default: AUTO, made for the model)"),
  sampler: word("search_algo", "TPE (default), Random, Grid, CmaEs, GPS, NSGAII or QMC"),
  metric: word("search_metric", "Such as sqnr, L2, kl, pooled_cos, perplexity or accuracy"),
  evaluator: word("search_evaluator", "A module that scores a model"),
  direction: word("direction", "minimize or maximize (needed with --evaluator)"),
  objectives: { ...word("objectives", "For a Pareto search, such as metric,size,latency"), read: list },
  "max-size": number("max_size", "Get the most faithful model within a size: 25MB, or 20% of float"),
  "max-latency": number("max_latency", "Likewise, within a time: 4ms, or 50% of float"),
  "max-drop": number("max_drop", "Get the smallest or fastest model within this of float: 0.01 or 1%"),
  target: number("target_value", "Likewise, but bound the score itself"),
  optimize: word("optimize", "size (default) or latency"),
  "two-stage": { key: "two_stage_search", option: toggle("Search calibration first, then finetuning") },
  "warm-start": word("warm_start", "Begin from an earlier study's folder, or a Q/DQ model"),
  out: word("output_dir", "Where the results go (default: output)"),
  fresh: {
    key: "load_study_if_exists",
    option: toggle("Move aside any study that is there, and begin anew"),
    read: (fresh: boolean) => !fresh,
  },
  trials: number("n_trials", "Finished trials in total (default: 20, or as AUTO needs)"),
  jobs: number("n_jobs", "Trials in flight (default: one per core)"),
  threads: number("threads", "Threads for each trial (default: cores ÷ jobs)"),
  pruning: { key: "pruning", option: toggle("Cut losing trials short (default); or --no-pruning") },
  timeout: limit("timeout", "Stop after this long, such as 30m"),
  "trial-timeout": limit("trial_timeout", "Fail a trial that takes longer"),
  "stop-at": limit("stop_at", "Stop at a score this good"),
  patience: limit("patience", "Stop after so many trials without a gain"),
  queue: word("queue", "Run trials on workers, through this Redis URL"),
} satisfies Record<string, KeyFlag>;

export type StudyFlag = keyof typeof KEY_FLAGS;

export const ALL_STUDY_FLAGS = Object.keys(KEY_FLAGS) as StudyFlag[];
export const DATA_FLAGS: StudyFlag[] = [
  "scale",
  "mean",
  "std",
  "feature-columns",
  "label-column",
  "classes",
  "batch-size",
  "runtime",
];

export function studyFlags(names: readonly StudyFlag[]): Flags {
  return Object.fromEntries(names.map((name) => [name, KEY_FLAGS[name].option]));
}

/** The flag for each key, such as `--trials` for `n_trials`, or `--mean` for `preprocess.mean`. */
export const FLAG_NAMES = Object.fromEntries(Object.entries(KEY_FLAGS).map(([name, { key }]) => [key, `--${name}`]));

/** Returns the study keys that the given flags set. */
export function keysFromFlags(args: Record<string, unknown>): Record<string, unknown> {
  const keys: Record<string, unknown> = {};
  for (const [name, { key, read }] of Object.entries<KeyFlag>(KEY_FLAGS)) {
    if (args[name] === undefined) continue;
    const value = read ? read(args[name] as never) : args[name];
    const [outer, inner] = key.split(".");
    keys[outer] = inner ? { ...(keys[outer] as object), [inner]: value } : value;
  }
  return keys;
}
