// Runs a sampler on a study's history: encodes the trials for it, and decodes its proposal into untried params.

import { InputError } from "../../util/errors.js";
import { canonicalJson, isObject, type JsonObject } from "../../util/json.js";
import { createRandom } from "../../util/random.js";
import { type Direction, toLosses } from "../samplers/pareto.js";
import { nearestUntried, randomUntried } from "../samplers/random-and-grid.js";
import type { Sample, Sampler, SamplerInput, SamplerSetup } from "../samplers/sampler.js";
import type { SamplerName } from "../samplers/sampler-names.js";
import { SAMPLERS } from "../samplers/samplers.js";
import { type Layout, type Point, valueAt } from "../space/layout.js";
import type { Leaf, Space } from "../space/space.js";
import type { TrialRecord } from "../storage/storage.js";

export interface SuggesterOptions {
  space: Space;
  sampler: SamplerName | CustomSampler;
  seed: number;
  directions: readonly Direction[];
  /** A label that gives separate random numbers to searches that share a seed, such as two stages. */
  stream?: string;
}

export interface Suggester {
  /** Whether the suggestion after `count` trials depends on their states and values. */
  adaptive(count: number): boolean;
  /**
   * Returns a configuration that is not in `history`, or undefined if none is left. The result depends only on the
   * options and `history`. Each `params` object is cached by identity, so reuse it and never change it.
   */
  next(history: readonly Observation[]): JsonObject | undefined;
}

/** Throws `InputError` if the sampler can't search this space or these objectives. */
export function createSuggester({ space, sampler, seed, directions, stream = "" }: SuggesterOptions): Suggester {
  const setup: SamplerSetup = {
    space,
    objectives: directions.length,
    randomFor: (...labels) => createRandom(seed, stream, ...labels),
  };
  const algorithm = typeof sampler === "string" ? SAMPLERS[sampler](setup) : adaptSampler(sampler, space, directions);
  const reader = new HistoryReader(space.layout, directions);
  return {
    adaptive: (count) => count >= algorithm.startup,
    next(history) {
      const tried = reader.tried(history);
      if (BigInt(tried.keys.size) === space.size) return undefined;
      const count = history.length;
      const input = { history, count, tried, samples: () => reader.samples(history), random: setup.randomFor(count) };
      const point = nearestUntried(algorithm.propose(input), space, input);
      // The point can still be a tried one if a continuous range holds only a few floating-point numbers.
      return tried.has(point) ? undefined : space.layout.decode(point);
    },
  };
}

/** The distinct points of the space that a history has tried. */
class Tried {
  /** The history's params so far, to tell whether the next history continues it. */
  readonly params: JsonObject[] = [];
  readonly keys = new Set<string>();

  has(point: Point): boolean {
    return this.keys.has(point.join());
  }
}

/** Encodes histories for samplers, with a cache so that each trial is encoded only once. */
class HistoryReader {
  private readonly encoded = new WeakMap<JsonObject, { point: Point; exact: boolean }>();
  private latest = new Tried();

  constructor(
    private readonly layout: Layout,
    private readonly directions: readonly Direction[],
  ) {}

  tried(history: readonly Observation[]): Tried {
    if (!this.latest.params.every((params, at) => params === history[at]?.params)) this.latest = new Tried();
    for (const { params } of history.slice(this.latest.params.length)) {
      const { point, exact } = this.encode(params);
      this.latest.params.push(params);
      if (exact) this.latest.keys.add(point.join());
    }
    return this.latest;
  }

  /** A trial that ended without usable values counts as failed. */
  samples(history: readonly Observation[]): Sample[] {
    return history.map(({ params, state, values }) => {
      const { point } = this.encode(params);
      if (state === "running" || state === "failed") return { point, state, losses: null };
      if (values?.length !== this.directions.length || !values.every(Number.isFinite)) {
        return { point, state: "failed", losses: null };
      }
      return { point, state, losses: toLosses(values, this.directions) };
    });
  }

  private encode(params: JsonObject): { point: Point; exact: boolean } {
    const encoded = this.encoded.get(params) ?? this.layout.encode(params);
    this.encoded.set(params, encoded);
    return encoded;
  }
}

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

function adaptSampler(sampler: CustomSampler, space: Space, directions: readonly Direction[]): Sampler {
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
