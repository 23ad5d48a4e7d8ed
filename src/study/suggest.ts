import { InputError } from "../common/errors.js";
import type { JsonObject } from "../common/json.js";
import { createRandom } from "../common/random.js";
import type { SamplerName } from "../samplers/names.js";
import type { Setup, Situation } from "../samplers/sampler.js";
import { SAMPLERS } from "../samplers/table.js";
import { nearestUntried } from "../samplers/untried.js";
import type { Point } from "../space/layout.js";
import type { Space } from "../space/space.js";
import { askCustomSampler, type CustomSampler } from "./custom.js";
import { HistoryReader, type Observation } from "./history.js";
import type { Direction } from "./pareto.js";

export type { CustomSampler, Observation };

export interface SuggesterOptions {
  space: Space;
  sampler: SamplerName | CustomSampler;
  seed: number;
  directions: readonly Direction[];
  /** Keeps apart the random numbers of searches that share a seed, such as two stages. */
  stream?: string;
}

export interface Suggester {
  /** Whether the suggestion after `count` trials depends on their states and values. */
  adaptive(count: number): boolean;
  /**
   * A configuration that is not in `history`, or undefined when there is none. A pure function of the options and
   * `history`; it is faster when `params` objects keep their identity, and they must never be changed.
   */
  next(history: readonly Observation[]): JsonObject | undefined;
}

interface Proposer {
  startup: number;
  propose(situation: Situation, history: readonly Observation[]): Point;
}

/** Throws `InputError` if the sampler can't search this space or these objectives. */
export function createSuggester({ space, sampler, seed, directions, stream = "" }: SuggesterOptions): Suggester {
  const setup: Setup = {
    space,
    objectives: directions.length,
    randomFor: (...labels) => createRandom(seed, stream, ...labels),
  };
  const proposer = proposerOf(sampler, setup, directions);
  const reader = new HistoryReader(space.layout, directions);
  return {
    adaptive: (count) => count >= proposer.startup,
    next(history) {
      const tried = reader.tried(history);
      if (BigInt(tried.keys.size) === space.size) return undefined;
      const count = history.length;
      const situation = { count, tried, samples: () => reader.samples(history), random: setup.randomFor(count) };
      const point = nearestUntried(proposer.propose(situation, history), space, situation);
      // Still tried only if a continuous range is so narrow that it holds just a few floating-point numbers.
      return tried.has(point) ? undefined : space.layout.decode(point);
    },
  };
}

function proposerOf(sampler: SamplerName | CustomSampler, setup: Setup, directions: readonly Direction[]): Proposer {
  if (typeof sampler === "string") return SAMPLERS[sampler](setup);
  if (typeof sampler?.suggest !== "function") {
    throw new InputError("search_algo must be a sampler's name, or an object with a suggest(context) method.");
  }
  return {
    startup: 0,
    propose: (situation, history) => askCustomSampler(sampler, setup.space, directions, history, situation),
  };
}
