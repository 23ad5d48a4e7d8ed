import { InputError } from "../../util/errors.js";
import { canonicalJson, isObject, type JsonObject } from "../../util/json.js";
import type { Direction } from "../samplers/pareto.js";
import { randomUntried } from "../samplers/random-and-grid.js";
import type { Sampler, SamplerInput } from "../samplers/sampler.js";
import { type Point, valueAt } from "../space/layout.js";
import type { Leaf, Space } from "../space/space.js";
import type { TrialRecord } from "../storage/storage.js";

export type Observation = Pick<TrialRecord, "params" | "state" | "values">;

/** What a {@link CustomSampler} is given for each suggestion. It is a copy, so changing it does no harm. */
export interface SamplerContext {
  /** Each parameter's `path`, with its `values` or its `range`. */
  parameters: Leaf[];
  /** The trials so far, oldest first. `values` is null for running and failed trials. */
  trials: Observation[];
  /** Whether each objective is minimized or maximized. */
  directions: Direction[];
  /** Returns a uniform random number in [0, 1), seeded by the study's seed and the number of trials. */
  random(): number;
  /** Returns a random configuration that has not been tried. */
  randomParams(): JsonObject;
}

/** A sampler of your own, to pass as `search_algo` to `search` or `createStudy`. */
export interface CustomSampler {
  /** Returns the next trial's params, synchronously. If they have been tried, untried ones nearby are run instead. */
  suggest(context: SamplerContext): JsonObject;
}

export function adaptSampler(sampler: CustomSampler, space: Space, directions: readonly Direction[]): Sampler {
  if (typeof sampler?.suggest !== "function") {
    throw new InputError("search_algo must be a sampler's name, or an object with a suggest(context) method.");
  }
  return { startup: 0, propose: (input) => ask(sampler, space, directions, input) };
}

function ask(sampler: CustomSampler, space: Space, directions: readonly Direction[], input: SamplerInput): Point {
  const trials = input.history.map(({ params, state, values }) => ({
    params,
    state,
    values: state === "running" ? null : values,
  }));
  const params = sampler.suggest({
    ...structuredClone({ parameters: space.leaves, trials, directions: [...directions] }),
    random: input.random,
    randomParams: () => space.layout.decode(randomUntried(space, input)),
  });
  if (!isObject(params) || params instanceof Promise) {
    throw new InputError("The custom sampler's suggest() must return an object of params, and must not be async.");
  }
  const { point, exact } = space.layout.encode(params);
  if (exact) return point;
  throw new InputError(`The custom sampler suggested ${canonicalJson(params)}, but ${faultOf(params, point, space)}.`);
}

function faultOf(params: JsonObject, point: Point, { layout }: Space): string {
  const faults: string[] = [];
  layout.build((_, at) => {
    const { key, paths } = layout.dimensions[at];
    const fault = paths.some((path) => valueAt(params, path) === undefined) ? "is missing" : "can't take that value";
    if (Number.isNaN(point[at])) faults.push(`${key.join(".")} ${fault}`);
    return point[at];
  });
  return faults[0] ?? "that has a key which is unknown or inactive, or lacks an active group";
}
