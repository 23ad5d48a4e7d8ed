// Merges study files, flags and library options into one checked `Config`.

import { existsSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import type { DataSource } from "../data/pack.js";
import type { Evaluator } from "../evaluation/evaluators/evaluator.js";
import type { Metric } from "../evaluation/metrics/metric.js";
import { isRate, METRICS } from "../evaluation/metrics/metrics.js";
import { InputError } from "../util/errors.js";
import { isObject } from "../util/json.js";
import { firstProblem } from "../util/validation.js";
import { showNumber } from "../util/words.js";
import { type ConfigSource, resolvePath } from "./config-source.js";
import { type ParsedKeys, studySchema } from "./keys.js";
import { FILES, MODEL_DATA } from "./output-files.js";
import { parseAddress } from "./queue-address.js";
import { namesAuto, readSearchSpace, type SearchSpace } from "./search-space.js";

const DEFAULTS = {
  search_algo: "TPE",
  seed: 0,
  objectives: ["metric"],
  load_study_if_exists: true,
  runtime: "cpu",
  study_name: "AutoSearch",
  study_storage_db: "auto_search.db",
  plot_results: true,
} satisfies ParsedKeys;

type Filled<Key extends keyof ParsedKeys> = Required<Pick<ParsedKeys, Key>>;

export interface KeyLocator {
  /** Names a key the way the user gave it, such as `study.yaml:3: n_trials` or `--trials`, for a message. */
  place(...path: (string | number)[]): string;
}

/** How trials are scored and ranked. At least one of `search_metric` and `search_evaluator` is set. */
export interface ScoringSettings extends Filled<"objectives" | "direction">, Pick<ParsedKeys, "search_metric"> {
  search_evaluator?: Evaluator;
}

/** How a sampler chooses trials, and how many. */
export interface SamplerSettings
  extends Filled<"search_algo" | "seed" | "objectives" | "direction">,
    Pick<ParsedKeys, "n_trials" | "pruning">,
    KeyLocator {}

/** Where the study is stored, and whether one that is already there is resumed. */
export type StorageSettings = Filled<"output_dir" | "study_storage_db" | "load_study_if_exists">;

type FilledKey = keyof typeof DEFAULTS | "model_input" | "n_jobs" | "output_dir" | "two_stage_search" | "direction";

/** A study's keys, checked, with defaults filled in and paths made absolute. Prefer the narrow interfaces above. */
export interface Config
  extends Omit<ParsedKeys, FilledKey | keyof SearchSpace | "search_evaluator">,
    Filled<FilledKey>,
    ScoringSettings,
    SamplerSettings,
    StorageSettings,
    SearchSpace {
  calib_data: DataSource;
  /** Whether the user gave a `search_space`. If not, `max_drop` and `target_value` try built-in schemes. */
  spaceGiven: boolean;
  /** The files that the keys were read from. */
  studyFiles: string[];
  /** What `withModelDefaults` is still to choose. */
  byModel: { space: boolean; firstTrials: boolean; metric: boolean };
}

const ALIASES = { calib_data_reader: "calib_data", eval_data_reader: "eval_data" } as const;
const QUOTED_BY_MISTAKE = /^(-?\d*\.?\d+(e-?\d+)?|true|false)$/i;
const PATH_KEYS = [
  "model_input",
  "calib_data",
  "eval_data",
  "classes",
  "output_dir",
  "temp_dir",
  "warm_start",
] as const;

/** Merges the sources: a later one overrides an earlier one, and a null unsets a key. Reads no model or data. */
export function resolveConfig(sources: readonly ConfigSource[]): Config {
  const parsed = sources.map(parseSource);
  const keys: ParsedKeys = {};
  for (const [at, source] of sources.entries()) {
    for (const key of Object.keys(keys)) if (source.keys[key] === null) delete keys[key as keyof ParsedKeys];
    Object.assign(keys, parsed[at]);
  }
  if (keys.preprocess) keys.preprocess = Object.assign({}, ...parsed.map(({ preprocess }) => preprocess));
  if (keys.columns) keys.columns = Object.assign({}, ...parsed.map(({ columns }) => columns));
  const sourceOf = (key: string | number): ConfigSource => sources.findLast((_, at) => key in parsed[at]) ?? sources[0];
  const place: Config["place"] = (...path) => sourceOf(path[0]).place(path);
  const { model_input, calib_data } = keys;
  if (!model_input) throw new InputError(`${place("model_input")}: missing. Give the path of the float ONNX model.`);
  if (!calib_data) {
    throw new InputError(
      `${place("calib_data")}: missing. Give a few hundred typical inputs (.npz, .npy, CSV or a folder of images), ` +
        'or "random" for a smoke test.',
    );
  }
  const evaluator = evaluatorOf(keys.search_evaluator, sourceOf("search_evaluator").folder);
  const metric = keys.search_metric ?? (evaluator ? undefined : "L2");
  const direction = keys.direction ?? (metric && !evaluator ? METRICS[metric].direction : undefined);
  if (!direction) {
    throw new InputError(`${place("direction")}: missing. Say whether to minimize or maximize the evaluator's score.`);
  }
  const { twoStage, ...space } = readSearchSpace(keys, sourceOf("search_space"), sourceOf("first_trials"));
  const spaceGiven = keys.search_space !== undefined && !(namesAuto(keys) && hasGoal(keys));
  const ranksOneScore = !hasGoal(keys) && !keys.two_stage_search && (keys.objectives?.length ?? 1) === 1;
  // A bound or a direction without a metric is meant for L2.
  const meansL2 = hasGoal(keys) || keys.stop_at !== undefined || keys.direction !== undefined;
  const config: Config = {
    ...DEFAULTS,
    ...keys,
    ...space,
    ...(hasGoal(keys) && !spaceGiven && !keys.first_trials && { first_trials: [] }),
    spaceGiven,
    studyFiles: sources.flatMap(({ file }) => file ?? []),
    byModel: {
      space: spaceGiven ? namesAuto(keys) : ranksOneScore,
      firstTrials: !keys.first_trials,
      metric: !keys.search_metric && !evaluator && !meansL2,
    },
    model_input,
    calib_data,
    search_metric: metric,
    search_evaluator: evaluator,
    direction,
    n_jobs: keys.n_jobs && keys.n_jobs > 0 ? keys.n_jobs : availableParallelism(),
    output_dir: keys.output_dir ?? join(sources[0].folder, "output"),
    two_stage_search: keys.two_stage_search ?? twoStage,
    place,
  };
  return checkCombinations(config, keys.two_stage_search === undefined);
}

/** Whether the study seeks the smallest or fastest model that is good enough, rather than the best score. */
export function hasGoal({ max_drop, target_value }: Pick<ParsedKeys, "max_drop" | "target_value">): boolean {
  return max_drop !== undefined || target_value !== undefined;
}

export function mixesPrecision({ space, first_trials }: Pick<Config, "space" | "first_trials">): boolean {
  const inSpace = space.leaves.some(({ path, values }) => path[0] === "mixed_precision" && values?.includes(true));
  return inSpace || first_trials.some((params) => params.mixed_precision);
}

/** Whether the study's trials are measured against limits on size and latency: the user's, or plain int8's. */
export function hasBudget(config: Pick<Config, "max_size" | "max_latency" | "space" | "first_trials">): boolean {
  return (config.max_size ?? config.max_latency) !== undefined || mixesPrecision(config);
}

/** Whether the best score within the budget wins. A goal, a Pareto search and two stages pick their winners otherwise. */
export function ranksWithinBudget(config: Config): boolean {
  return hasBudget(config) && !hasGoal(config) && !config.two_stage_search && config.objectives.length === 1;
}

/** Whether the search runs until more trials are unlikely to help, rather than for a number of them. */
export function endsByItself(config: Config): boolean {
  const isOpenEnded = config.n_trials === undefined && config.search_algo !== "Grid";
  return isOpenEnded && mixesPrecision(config) && ranksWithinBudget(config);
}

/** Refuses keys that contradict each other, and warns of those that another key switches off. */
function checkCombinations(config: Config, stagesFromSpace: boolean): Config {
  const { place, search_metric, search_evaluator, max_drop, target_value, objectives } = config;
  const warnings = [...config.warnings];
  const refuse = (key: string, problem: string): never => {
    throw new InputError(`${place(key)}: ${problem}`);
  };
  const metric: Metric | undefined = search_metric && !search_evaluator ? METRICS[search_metric] : undefined;
  const goal = max_drop !== undefined ? "max_drop" : target_value !== undefined ? "target_value" : undefined;

  if (max_drop !== undefined && target_value !== undefined) refuse("target_value", "max_drop is set too. Keep one.");
  const twoStages = config.two_stage_search && `two_stage_search${stagesFromSpace ? ", which the space sets," : ""}`;
  const otherSearch = goal ?? (objectives.length > 1 ? "objectives" : twoStages);
  for (const key of ["max_size", "max_latency"] as const) {
    if (otherSearch && config[key] !== undefined)
      refuse(key, `${otherSearch} asks for another search. Keep one of them.`);
  }
  if (config.optimize && !goal) refuse("optimize", "it needs max_drop or target_value, to say what is good enough.");
  if (goal && objectives.length > 1) refuse("objectives", `${goal} seeks one model, not a Pareto front. Keep one.`);
  if (max_drop !== undefined && metric?.unbounded) {
    refuse(
      "max_drop",
      `the float model's ${search_metric} is infinite, so there is no drop to measure. Bound the value itself ` +
        "with target_value (--target), such as 30.",
    );
  }
  if (typeof max_drop === "string" && metric?.direction === "minimize" && search_metric !== "perplexity") {
    refuse("max_drop", `the float model's ${search_metric} is 0, and so is ${max_drop} of it. Give a number.`);
  }

  if (metric && metric.direction !== config.direction) {
    if (goal) refuse("direction", `${search_metric} is a score to ${metric.direction}. Remove direction.`);
    warnings.push(`${place("direction")}: to ${config.direction} ${search_metric} seeks the worst model.`);
  }
  // Rates such as accuracy run from 0 to 1, but users often give them in percent.
  for (const key of ["max_drop", "target_value", "stop_at"] as const) {
    const value = config[key];
    if (!metric || !search_metric || !isRate(search_metric) || typeof value !== "number") continue;
    if (value > 1 || (value === 1 && key === "max_drop")) {
      const effect = key === "max_drop" ? `every model is within ${value}` : `no model reaches ${value}`;
      const meant = showNumber(value / 100);
      warnings.push(`${place(key)}: ${search_metric} runs from 0 to 1, so ${effect}. Did you mean ${meant}?`);
    }
  }
  if (search_metric && search_evaluator) {
    warnings.push(`${place("search_metric")}: trials are ranked by search_evaluator; ${search_metric} is only shown.`);
  }
  if ([...Object.values(FILES), MODEL_DATA, ".temp", ".", ".."].includes(config.study_storage_db)) {
    refuse("study_storage_db", "that name is taken in output_dir. Choose another, such as auto_search.db.");
  }
  if (config.queue !== undefined) parseAddress(config.queue, place("queue"));
  if (config.queue && typeof search_evaluator === "function") {
    refuse("search_evaluator", "a function can't be sent to workers. Put it in a module, and give them --evaluator.");
  }
  if (config.runtime === "wasm" && (config.threads ?? 1) > 1) refuse("threads", "wasm runs on one thread. Remove it.");
  const unprunable = search_evaluator ? "search_evaluator" : objectives.length > 1 ? "several objectives" : undefined;
  if (config.pruning && unprunable) warnings.push(`${place("pruning")}: it is off with ${unprunable}.`);

  if (goal && config.two_stage_search) {
    const subject = stagesFromSpace
      ? `${place("search_space")}: its two stages are`
      : `${place("two_stage_search")}: it is`;
    warnings.push(`${subject} off with ${goal}, which has stages of its own.`);
  }
  if (goal && !config.spaceGiven && config.search_algo !== "TPE") {
    warnings.push(`${place("search_algo")}: with ${goal}, it is used only on a search_space that you give.`);
  }

  const exhaustive = goal ?? (config.two_stage_search ? "two_stage_search" : undefined);
  for (const key of ["stop_at", "patience"] as const) {
    if (exhaustive && config[key] !== undefined) warnings.push(`${place(key)}: it is off with ${exhaustive}.`);
  }
  return {
    ...config,
    ...(exhaustive && { stop_at: undefined, patience: undefined }),
    pruning: (config.pruning ?? true) && !unprunable,
    warnings,
  };
}

function parseSource(source: ConfigSource): ParsedKeys {
  const unset = (key: string, value: unknown): boolean => (value ?? null) === null && key in studySchema.shape;
  const given = Object.entries(source.keys).filter(([key, value]) => !unset(key, value));
  const parsed = studySchema.safeParse(Object.fromEntries(given));
  if (!parsed.success) {
    const { path, message } = firstProblem(parsed.error);
    const valueAt = (root: unknown, keyPath: typeof path): unknown =>
      keyPath.reduce((inner, key) => Object(inner)[key], root);
    const value = valueAt(source.keys, path);
    const isQuoted = (item: unknown): boolean => typeof item === "string" && QUOTED_BY_MISTAKE.test(item);
    const quoted = [value].flat().some(isQuoted) && /number|true or false/.test(message);
    if (quoted && source.file) {
      // Forms and spreadsheets write every value as text, and a key that takes no text can mean only one thing by it.
      const unquote = (item: unknown): unknown =>
        isQuoted(item) ? (/^[tf]/i.test(String(item)) ? /^t/i.test(String(item)) : Number(item)) : item;
      const keys = structuredClone(source.keys);
      Object(valueAt(keys, path.slice(0, -1)))[path[path.length - 1]] = Array.isArray(value)
        ? value.map(unquote)
        : unquote(value);
      return parseSource({ ...source, keys });
    }
    throw new InputError(`${source.place(path)}: ${message}${quoted ? `. Write ${value} without quotes.` : ""}`);
  }
  const keys = parsed.data;
  if (source.file) refuseEscapedPaths(source);
  for (const [alias, key] of Object.entries(ALIASES) as [keyof typeof ALIASES, "calib_data" | "eval_data"][]) {
    if (keys[alias] && keys[key]) throw new InputError(`${source.place([alias])}: it means ${key}. Keep one of them.`);
    if (keys[alias]) keys[key] = keys[alias];
    delete keys[alias];
  }
  for (const key of PATH_KEYS) {
    const value = keys[key];
    const isPath = typeof value === "string" && !(value === "random" && key.endsWith("_data"));
    if (isPath) keys[key] = resolvePath(source.folder, value);
  }
  return keys;
}

/** In double quotes, "data\new.npz" is valid and holds a line break, so no parser reports it. */
function refuseEscapedPaths({ keys, folder, place }: ConfigSource): void {
  for (const key of [...PATH_KEYS, ...Object.keys(ALIASES), "search_space", "search_evaluator"]) {
    const path = keys[key];
    if (
      typeof path !== "string" ||
      !/[\w.:][\p{Cc}\u2028\u2029]+\w/u.test(path) ||
      existsSync(resolvePath(folder, path))
    )
      continue;
    throw new InputError(`${place([key])}: a backslash in double quotes was read as an escape. Write / in a path.`);
  }
}

export function evaluatorOf(given: ParsedKeys["search_evaluator"], folder: string): Evaluator | undefined {
  if (typeof given === "string") return { module: resolvePath(folder, given) };
  return isObject(given) ? { command: given.command, folder } : given;
}
