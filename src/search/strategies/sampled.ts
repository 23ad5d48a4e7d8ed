import type { SamplerSettings } from "../../config/config.js";
import type { Space } from "../../optimizer/space/space.js";
import type { TrialRecord } from "../../optimizer/storage/storage.js";
import type { Observation } from "../../optimizer/study/custom-sampler.js";
import { createSuggester, type Suggester, type SuggesterOptions } from "../../optimizer/study/suggester.js";
import { InputError } from "../../util/errors.js";
import { canonicalJson, type JsonObject } from "../../util/json.js";
import { detailsOf } from "../results/notes.js";
import { bestOf, directionsOf } from "../results/ranking.js";
import type { Stage, Strategy, Verdict } from "./strategy.js";

const DEFAULT_TRIALS = 20;

interface Sampling {
  name: string;
  space: Space;
  /** The sampler to use instead of the study's `search_algo`. */
  sampler?: SamplerSettings["search_algo"];
  /** The number of trials to run instead of the study's `n_trials`. */
  budget?: number;
  /** Parameters to try before the sampler's choices. */
  first?: readonly JsonObject[];
  /** Trials of earlier stages that lie in this space too. They are not repeated. */
  known?: readonly Observation[];
}

function suggesterFor(config: SamplerSettings, options: Omit<SuggesterOptions, "seed" | "directions">): Suggester {
  const directions = directionsOf(config.objectives, config.direction);
  try {
    return createSuggester({ ...options, seed: config.seed, directions });
  } catch (error) {
    throw error instanceof InputError ? new InputError(`${config.place("search_algo")}: ${error.message}`) : error;
  }
}

/** A stage whose trials come from a sampler. Throws `InputError` if the sampler cannot search the space. */
export function sampledStage(config: SamplerSettings, sampling: Sampling): Stage {
  const { name, space, sampler = config.search_algo, first = [], known = [] } = sampling;
  const suggester = suggesterFor(config, { space, sampler, stream: name });
  const outside = new Set(first.filter((params) => !space.contains(params)).map(canonicalJson));
  let untried = first;
  return {
    name,
    budget: sampling.budget ?? config.n_trials ?? (sampler === "Grid" ? Infinity : DEFAULT_TRIALS),
    expected: space.size === undefined ? undefined : Number(space.size) + outside.size - known.length,
    pruning: config.pruning === true,
    adaptive: (count) => count >= first.length && suggester.adaptive(known.length + count),
    propose(history) {
      if (untried.length > 0) {
        const tried = new Set(history.map(({ params }) => canonicalJson(params)));
        untried = untried.filter((params) => !tried.has(canonicalJson(params)));
      }
      if (untried.length > 0) return { params: untried[0], given: outside.has(canonicalJson(untried[0])) };
      const params = suggester.next([...known, ...history]);
      return params && { params };
    },
  };
}

/** Returns a cached test of whether a trial lies in the space. A trial that was given, not sampled, always passes. */
export function membership(space: Space): (trial: TrialRecord) => boolean {
  const known = new WeakMap<JsonObject, boolean>();
  return (trial) => {
    const member = known.get(trial.params) ?? (detailsOf(trial).given || space.contains(trial.params));
    known.set(trial.params, member);
    return member;
  };
}

export function bestScore({ direction }: Pick<SamplerSettings, "direction">): Strategy["verdict"] {
  return (trials: readonly TrialRecord[]): Verdict | undefined => {
    const trial = bestOf(trials, direction);
    return trial && { trial };
  };
}

/** The default strategy: one stage samples the whole space, and the best score wins. */
export function singleStage(config: SamplerSettings & { space: Space }, first: readonly JsonObject[]): Strategy {
  const stage = sampledStage(config, { name: "search", space: config.space, first });
  return { stages: () => [stage], applies: membership(config.space), verdict: bestScore(config) };
}
