import { existsSync, readdirSync } from "node:fs";
import { join, parse } from "node:path";
import { parseSpace, type Space, SpaceError } from "../optimizer/space/space.js";
import { NAMED_VALUES, paramsSchema } from "../quantization/config/params.js";
import { didYouMean, InputError } from "../util/errors.js";
import { packagePath } from "../util/files.js";
import { isObject, type JsonObject } from "../util/json.js";
import { firstProblem, properCase } from "../util/validation.js";
import { type ConfigSource, resolvePath, sourceFromFile, sourceUnder } from "./config-source.js";
import { type ParsedKeys, studySchema } from "./keys.js";
import { spaceWarnings, spotCheck } from "./space-checks.js";

interface SearchSpace {
  search_space: JsonObject;
  space: Space;
  /** The preset's name, if the space is one. */
  preset?: string;
  first_trials: JsonObject[];
  warnings: string[];
}

const PRESETS = packagePath("search-spaces");
const DEFAULT_PRESET = "INT8_SEARCH";

/** What a space's file may set beside `search_space`. */
const COMPANION_KEYS = ["search_space", "two_stage_search", "first_trials"];

export function presetNames(): string[] {
  return readdirSync(PRESETS).map((file) => parse(file).name);
}

function openSpaceFile(name: string, from: ConfigSource): { file: ConfigSource; preset?: string } {
  const presets = presetNames();
  const preset = properCase(name, presets);
  if (presets.includes(preset)) return { file: sourceFromFile(join(PRESETS, `${preset}.yaml`)), preset };
  const path = resolvePath(from.folder, name);
  if (existsSync(path)) return { file: sourceFromFile(path) };
  const hint = didYouMean(name, presets) || ` The presets are ${presets.join(", ")}.`;
  throw new InputError(`${from.place(["search_space"])}: "${name}" is neither a preset nor a file.${hint}`);
}

export function readSearchSpace(
  keys: ParsedKeys,
  from: ConfigSource,
  trialsFrom: ConfigSource,
): SearchSpace & { twoStage: boolean } {
  const given = keys.search_space ?? DEFAULT_PRESET;
  const { file, preset } =
    typeof given === "string" ? openSpaceFile(given, from) : { file: undefined, preset: from.preset };
  const holder = file && "search_space" in file.keys ? file : undefined;
  for (const key of Object.keys(holder?.keys ?? {}).filter((name) => !COMPANION_KEYS.includes(name))) {
    throw new InputError(`${holder?.place([key])}: a search space's file takes only ${COMPANION_KEYS.join(", ")}.`);
  }
  const twoStage = holder?.keys.two_stage_search ?? false;
  if (typeof twoStage !== "boolean") throw new InputError(`${holder?.place(["two_stage_search"])}: use true or false.`);

  const source = holder ? sourceUnder(holder, "search_space") : (file ?? sourceUnder(from, "search_space"));
  const search_space = respell(source.keys) as JsonObject;
  const space = parseLocated(search_space, source);
  for (const { path, values, range } of space.leaves) {
    for (const value of values ?? [range?.low, range?.high]) {
      checkParams(
        path.reduceRight<unknown>((inner, key) => ({ [key]: inner }), value),
        source,
      );
    }
  }
  const warnings = [
    ...space.warnings.map((warning) => `${source.place([])}: ${warning}`),
    ...spaceWarnings(space).map(({ path, message }) => `${source.place(path)}: ${message}`),
    ...(preset ? [] : spotCheck(space, source)),
  ];
  const first_trials = readFirstTrials(keys.first_trials ? trialsFrom : holder);
  return { search_space, space, preset, first_trials, warnings, twoStage };
}

function parseLocated(raw: JsonObject, source: ConfigSource): Space {
  try {
    return parseSpace(raw);
  } catch (error) {
    throw error instanceof SpaceError ? new InputError(`${source.place(error.path)}: ${error.problem}`) : error;
  }
}

/** Where a key that is known, but not at the top of a space, should go. */
function homeOf(key: string): string | undefined {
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
  const misplaced = path.length === 1 && message.startsWith("unknown key") ? homeOf(String(path[0])) : undefined;
  throw new InputError(`${source.place(path)}: ${misplaced ?? message}`);
}

function readFirstTrials(source: ConfigSource | undefined): JsonObject[] {
  const trials = source?.keys.first_trials ?? [];
  if (!source) return [];
  if (!Array.isArray(trials) || !trials.every(isObject)) {
    throw new InputError(`${source.place(["first_trials"])}: expected a list of trials' parameters.`);
  }
  return trials.map((params, index) => {
    checkParams(params, { place: (path) => source.place(["first_trials", index, ...path]) });
    return respell(params) as JsonObject;
  });
}

const NAMES = new Map<string, readonly string[]>(Object.entries(NAMED_VALUES));

/** `key` may be dotted, as in `only_if`, or name several parameters at once. */
function respellValue(key: string, value: unknown): unknown {
  if (isObject(value) && value.type === "categorical" && "choices" in value) {
    return { ...(respell(value) as object), choices: respellValue(key, value.choices) };
  }
  if (isObject(value)) return respell(value);
  const members = key.split(",");
  if (!Array.isArray(value)) return properCase(value, NAMES.get(key.trim().split(".").at(-1) as string) ?? []);
  return value.map((item) =>
    members.length > 1 && Array.isArray(item)
      ? item.map((member, at) => respellValue(members[at] ?? "", member))
      : respellValue(key, item),
  );
}

/** A search space or a trial's parameters with names such as `minmax` in their proper case, so that they compare. */
export function respell(tree: unknown): unknown {
  if (!isObject(tree)) return tree;
  return Object.fromEntries(Object.entries(tree).map(([key, value]) => [key, respellValue(key, value)]));
}
