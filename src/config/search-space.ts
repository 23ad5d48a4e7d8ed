// Reads a search space from a preset, a file or the study itself, and checks each of its values.

import { existsSync, readdirSync } from "node:fs";
import { join, parse } from "node:path";
import { parseSpace, type Space, SpaceError } from "../optimizer/space/space.js";
import { NAMED_VALUES, paramsSchema } from "../quantization/config/params.js";
import { didYouMean, InputError } from "../util/errors.js";
import { packagePath } from "../util/files.js";
import { isObject, type JsonObject } from "../util/json.js";
import { firstProblem, properCase } from "../util/validation.js";
import { AUTO } from "./auto-space.js";
import { type ConfigSource, resolvePath, sourceFromFile, sourceUnder } from "./config-source.js";
import { type ParsedKeys, studySchema } from "./keys.js";
import { checkSampledConfigurations, spaceWarnings } from "./space-checks.js";

export interface SearchSpace {
  /** The space as the user wrote it; `space` is its parsed form. */
  search_space: JsonObject;
  space: Space;
  /** The preset's name, if the space is one. */
  preset?: string;
  /** The file that the space was read from, if it has its own. */
  spaceFile?: string;
  first_trials: JsonObject[];
  warnings: string[];
}

const PRESETS = packagePath("search-spaces");
/** It stands in for AUTO until the model is read, and stays for the searches that AUTO is not made for. */
const DEFAULT_PRESET = "INT8_SEARCH";

/** The keys that a search space's own file may have. */
const SPACE_FILE_KEYS = ["search_space", "two_stage_search", "first_trials"];

export function presetNames(): string[] {
  return readdirSync(PRESETS).map((file) => parse(file).name);
}

export function namesAuto({ search_space }: Pick<ParsedKeys, "search_space">): boolean {
  return typeof search_space === "string" && search_space.toUpperCase() === AUTO;
}

function openSpaceFile(name: string, from: ConfigSource): { file: ConfigSource; preset?: string } {
  const presets = presetNames();
  const preset = properCase(name, presets);
  if (presets.includes(preset)) return { file: sourceFromFile(join(PRESETS, `${preset}.yaml`)), preset };
  const path = resolvePath(from.folder, name);
  if (existsSync(path)) return { file: sourceFromFile(path) };
  const hint = didYouMean(name, [AUTO, ...presets]) || ` The presets are ${[AUTO, ...presets].join(", ")}.`;
  throw new InputError(`${from.place(["search_space"])}: "${name}" is neither a preset nor a file.${hint}`);
}

/** `from` and `trialsFrom` are the sources that gave `search_space` and `first_trials`. */
export function readSearchSpace(
  keys: Pick<ParsedKeys, "search_space" | "first_trials">,
  from: ConfigSource,
  trialsFrom: ConfigSource,
): SearchSpace & { twoStage: boolean } {
  const given = keys.search_space === undefined || namesAuto(keys) ? DEFAULT_PRESET : keys.search_space;
  const { file, preset } =
    typeof given === "string" ? openSpaceFile(given, from) : { file: undefined, preset: from.preset };
  const wrapper = file && "search_space" in file.keys ? file : undefined;
  for (const key of Object.keys(wrapper?.keys ?? {}).filter((name) => !SPACE_FILE_KEYS.includes(name))) {
    throw new InputError(`${wrapper?.place([key])}: a search space's file takes only ${SPACE_FILE_KEYS.join(", ")}.`);
  }
  const twoStage = wrapper?.keys.two_stage_search ?? false;
  if (typeof twoStage !== "boolean")
    throw new InputError(`${wrapper?.place(["two_stage_search"])}: use true or false.`);

  const source = wrapper ? sourceUnder(wrapper, "search_space") : (file ?? sourceUnder(from, "search_space"));
  const search_space = normalizeCase(source.keys) as JsonObject;
  const space = parseLocated(search_space, source);
  for (const { path, values, range } of space.leaves) {
    for (const value of values ?? [range?.low, range?.high]) {
      const params = path.reduceRight<unknown>((inner, key) => ({ [key]: inner }), value);
      checkParams(params, source);
    }
  }
  const warnings = [
    ...space.warnings.map((warning) => `${source.place([])}: ${warning}`),
    ...spaceWarnings(space).map(({ path, message }) => `${source.place(path)}: ${message}`),
    ...(preset ? [] : checkSampledConfigurations(space, source)),
  ];
  const first_trials = readFirstTrials(keys.first_trials ? trialsFrom : wrapper);
  return { search_space, space, preset, spaceFile: file?.file, first_trials, warnings, twoStage };
}

function parseLocated(raw: JsonObject, source: Pick<ConfigSource, "place">): Space {
  try {
    return parseSpace(raw);
  } catch (error) {
    throw error instanceof SpaceError ? new InputError(`${source.place(error.path)}: ${error.problem}`) : error;
  }
}

/** Says where a key belongs, if it is a known key that was wrongly put at the top level of a space. */
function misplacedKeyHint(key: string): string | undefined {
  if (Object.hasOwn(studySchema.shape, key)) return "it is a key of the study, not of its space. Move it out.";
  const groups = Object.entries(paramsSchema.shape).filter(([, schema]) => {
    const inner = schema.unwrap();
    return "shape" in inner && Object.hasOwn(inner.shape, key);
  });
  return groups.length > 0 ? `it belongs inside ${groups.map(([name]) => name).join(" or ")}.` : undefined;
}

function checkParams(params: unknown, source: Pick<ConfigSource, "place">): void {
  const { error } = paramsSchema.safeParse(params);
  if (!error) return;
  const { path, message } = firstProblem(error);
  const misplaced =
    path.length === 1 && message.startsWith("unknown key") ? misplacedKeyHint(String(path[0])) : undefined;
  throw new InputError(`${source.place(path)}: ${misplaced ?? message}`);
}

function readFirstTrials(source: ConfigSource | undefined): JsonObject[] {
  const trials = source?.keys.first_trials ?? [];
  if (!source) return [];
  if (!Array.isArray(trials) || !trials.every(isObject)) {
    throw new InputError(`${source.place(["first_trials"])}: expected a list of trials' parameters.`);
  }
  return trials.map((params, index) => {
    const normalized = normalizeCase(params) as JsonObject;
    checkParams(normalized, { place: (path) => source.place(["first_trials", index, ...path]) });
    return normalized;
  });
}

const NAMES = new Map<string, readonly string[]>([
  ...Object.entries(NAMED_VALUES),
  ["only_if", Object.keys(paramsSchema.shape)],
]);

const ABBREVIATIONS: Record<string, string> = { BF16: "BFloat16", FP16: "Float16" };

/** Also takes a format as Quark's documentation spells it: `Int8` for `Int8Spec`, and `BF16` for `BFloat16Spec`. */
function properName(value: unknown, names: readonly string[]): unknown {
  if (typeof value !== "string") return value;
  const format = value.replace(/^(BF|FP)16(?=(Spec)?$)/i, (short) => ABBREVIATIONS[short.toUpperCase()]);
  const spellings = [value, format, `${format}Spec`].map((name) => properCase(name, names));
  return spellings.find((name) => names.includes(name)) ?? value;
}

/** `key` may be a dotted path, as in `only_if`, or the comma-separated names of a joint parameter. */
function normalizeValue(key: string, value: unknown): unknown {
  if (isObject(value) && value.type === "categorical" && "choices" in value) {
    return { ...(normalizeCase(value) as object), choices: normalizeValue(key, value.choices) };
  }
  if (isObject(value)) return normalizeCase(value);
  const members = key.split(",");
  if (!Array.isArray(value)) return properName(value, NAMES.get(key.trim().split(".").at(-1) as string) ?? []);
  return value.map((item) =>
    members.length > 1 && Array.isArray(item)
      ? item.map((member, at) => normalizeValue(members[at] ?? "", member))
      : normalizeValue(key, item),
  );
}

/** Gives names such as `minmax` their proper case in a space or a trial's parameters, so that they compare equal. */
export function normalizeCase(tree: unknown): unknown {
  if (!isObject(tree)) return tree;
  return Object.fromEntries(Object.entries(tree).map(([key, value]) => [key, normalizeValue(key, value)]));
}

export const RULE_KEYS = ["exclude", "specific_layer_config", "layer_type_config"];

/** The per-layer rules that every configuration of the space has. */
export function fixedRules(space: Space): JsonObject {
  const isFixed = (key: string): boolean =>
    space.leaves.every(({ path, values }) => path[0] !== key || values?.length === 1);
  return Object.fromEntries(Object.entries(space.first()).filter(([key]) => RULE_KEYS.includes(key) && isFixed(key)));
}
