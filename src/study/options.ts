import { didYouMean, InputError } from "../common/errors.js";
import { isObject } from "../common/json.js";
import { SAMPLER_NAMES, type SamplerName } from "../samplers/names.js";
import { parseSpace } from "../space/space.js";
import type { CustomSampler } from "./custom.js";
import type { Direction } from "./pareto.js";
import type { SuggesterOptions } from "./suggest.js";

export interface StudyOptions {
  /** In the study file's syntax, with any parameter names. */
  search_space: object;
  /** Default: TPE. */
  search_algo?: SamplerName | Lowercase<SamplerName> | CustomSampler;
  /** Default: 0. */
  seed?: number;
  /** A list for several objectives. Default: minimize. */
  direction?: Direction | readonly Direction[];
  /** A SQLite file that keeps the study, and resumes it if it exists. Default: in memory. */
  storage?: string;
}

const KEYS = ["search_space", "search_algo", "seed", "direction", "storage"];
const DIRECTIONS = ["minimize", "maximize"] as const;

export function readOptions(options: StudyOptions): SuggesterOptions & { storage?: string } {
  if (!isObject(options)) throw new InputError("createStudy takes an object, such as {search_space: {x: [1, 2]}}.");
  for (const key of Object.keys(options).filter((name) => !KEYS.includes(name))) {
    throw new InputError(
      `createStudy has no option "${key}".${didYouMean(key, KEYS) || ` It takes ${KEYS.join(", ")}.`}`,
    );
  }
  const { search_space, search_algo = "TPE", seed = 0, direction = "minimize", storage } = options;
  if (!Number.isSafeInteger(seed)) throw new InputError("seed must be a whole number.");
  if (storage !== undefined && (typeof storage !== "string" || storage === "")) {
    throw new InputError("storage must be the path of a SQLite file. Leave it out for a study in memory.");
  }
  const directions = [direction].flat().map((name) => oneOf(name, DIRECTIONS, "direction"));
  if (directions.length === 0) throw new InputError("direction is an empty list. Give one for each objective.");
  const sampler = typeof search_algo === "string" ? oneOf(search_algo, SAMPLER_NAMES, "search_algo") : search_algo;
  return { space: parseSpace(search_space, { where: "search_space" }), sampler, seed, directions, storage };
}

function oneOf<Name extends string>(given: unknown, names: readonly Name[], option: string): Name {
  const text = String(given);
  const found = names.find((name) => name.toLowerCase() === text.toLowerCase());
  if (found) return found;
  throw new InputError(`${option} must be one of ${names.join(", ")}, not "${text}".${didYouMean(text, names)}`);
}
