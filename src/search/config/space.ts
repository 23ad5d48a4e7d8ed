import { existsSync, readdirSync } from "node:fs";
import { join, parse } from "node:path";
import { didYouMean, InputError } from "../../common/errors.js";
import { packagePath } from "../../common/files.js";
import { isObject, type JsonObject } from "../../common/json.js";
import { firstProblem, properCase } from "../../common/schema.js";
import { paramsSchema } from "../../quantize/scheme/params.js";
import { parseSpace, type Space, SpaceError } from "../../space/space.js";
import type { Config } from "./config.js";
import { type ParsedKeys, studySchema } from "./keys.js";
import { resolvePath, type Source, sourceFromFile, sourceUnder } from "./source.js";
import { respell } from "./spelling.js";
import { spotCheck } from "./spot-check.js";
import { spaceWarnings } from "./usage.js";

type SearchSpace = Pick<Config, "search_space" | "space" | "preset" | "first_trials" | "warnings">;

const PRESETS = packagePath("search-spaces");
const DEFAULT_PRESET = "INT8_SEARCH";

/** What a space's file may set beside `search_space`. */
const COMPANION_KEYS = ["search_space", "two_stage_search", "first_trials"];

export function presetNames(): string[] {
  return readdirSync(PRESETS).map((file) => parse(file).name);
}

function openSpaceFile(name: string, from: Source): { file: Source; preset?: string } {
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
  from: Source,
  trialsFrom: Source,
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

function parseLocated(raw: JsonObject, source: Source): Space {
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

function checkParams(params: unknown, source: Pick<Source, "place">): void {
  const { error } = paramsSchema.safeParse(params);
  if (!error) return;
  const { path, message } = firstProblem(error);
  const misplaced = path.length === 1 && message.startsWith("unknown key") ? homeOf(String(path[0])) : undefined;
  throw new InputError(`${source.place(path)}: ${misplaced ?? message}`);
}

function readFirstTrials(source: Source | undefined): JsonObject[] {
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
