import { availableParallelism } from "node:os";
import { join } from "node:path";
import { InputError } from "../../common/errors.js";
import { isObject, type JsonObject } from "../../common/json.js";
import { firstProblem } from "../../common/schema.js";
import type { DataSource } from "../../data/pack.js";
import { METRICS, type MetricName } from "../../evaluate/metrics/metrics.js";
import type { Space } from "../../space/space.js";
import type { Direction } from "../../study/pareto.js";
import type { Evaluator } from "../evaluators/evaluator.js";
import { checkCombinations } from "./combinations.js";
import { type ParsedKeys, studySchema } from "./keys.js";
import { resolvePath, type Source } from "./source.js";
import { readSearchSpace } from "./space.js";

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

type Settled = keyof typeof DEFAULTS | "model_input" | "n_jobs" | "output_dir" | "two_stage_search";

/** A study's keys, checked, with defaults filled in and paths made absolute. */
export interface Config extends Omit<ParsedKeys, Settled | "search_evaluator">, Required<Pick<ParsedKeys, Settled>> {
  calib_data: DataSource;
  /** Absent only with an evaluator. */
  search_metric?: MetricName;
  search_evaluator?: Evaluator;
  direction: Direction;
  search_space: JsonObject;
  first_trials: JsonObject[];
  space: Space;
  /** The preset's name, if the space is one. */
  preset?: string;
  /** Without a space of the user's, `max_drop` and `target_value` choose schemes of their own. */
  spaceGiven: boolean;
  warnings: string[];
  /** How a message names a key. */
  place(...path: (string | number)[]): string;
}

const ALIASES = { calib_data_reader: "calib_data", eval_data_reader: "eval_data" } as const;
const QUOTED_BY_MISTAKE = /^(-?\d*\.?\d+(e-?\d+)?|true|false)$/i;
const PATH_KEYS = ["model_input", "calib_data", "eval_data", "output_dir", "temp_dir", "warm_start"] as const;

function parseSource(source: Source): ParsedKeys {
  const unset = (key: string, value: unknown): boolean => (value ?? null) === null && key in studySchema.shape;
  const given = Object.entries(source.keys).filter(([key, value]) => !unset(key, value));
  const parsed = studySchema.safeParse(Object.fromEntries(given));
  if (!parsed.success) {
    const { path, message } = firstProblem(parsed.error);
    const value = path.reduce<unknown>((inner, key) => Object(inner)[key], source.keys);
    const quoted = typeof value === "string" && QUOTED_BY_MISTAKE.test(value) && /number|true or false/.test(message);
    throw new InputError(`${source.place(path)}: ${message}${quoted ? `. Write ${value} without quotes.` : ""}`);
  }
  const keys = parsed.data;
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

function evaluatorOf(given: ParsedKeys["search_evaluator"], folder: string): Evaluator | undefined {
  if (typeof given === "string") return { module: resolvePath(folder, given) };
  return isObject(given) ? { command: given.command, folder } : given;
}

/** Later sources override earlier ones, and their nulls unset. Reads no model and no data. */
export function resolveConfig(sources: readonly Source[]): Config {
  const parsed = sources.map(parseSource);
  const keys: ParsedKeys = {};
  for (const [at, source] of sources.entries()) {
    for (const key of Object.keys(keys)) if (source.keys[key] === null) delete keys[key as keyof ParsedKeys];
    Object.assign(keys, parsed[at]);
  }
  if (keys.preprocess) keys.preprocess = Object.assign({}, ...parsed.map(({ preprocess }) => preprocess));
  const sourceOf = (key: string | number): Source => sources.findLast((_, at) => key in parsed[at]) ?? sources[0];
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
  const config: Config = {
    ...DEFAULTS,
    ...keys,
    ...space,
    ...(hasGoal(keys) && !keys.search_space && !keys.first_trials && { first_trials: [] }),
    spaceGiven: keys.search_space !== undefined,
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
  return checkCombinations(config);
}

/** The study asks for the smallest or fastest model that is good enough, rather than for the best score. */
export function hasGoal({ max_drop, target_value }: Pick<ParsedKeys, "max_drop" | "target_value">): boolean {
  return max_drop !== undefined || target_value !== undefined;
}
