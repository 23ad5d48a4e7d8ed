import type { SamplerSettings } from "../../config/config.js";
import type { Space } from "../../optimizer/space/space.js";
import type { TrialRecord } from "../../optimizer/storage/storage.js";
import {
  createSuggester,
  type Observation,
  type Suggester,
  type SuggesterOptions,
} from "../../optimizer/study/suggester.js";
import type { TrialJob, TrialResult } from "../../trial/job.js";
import { InputError } from "../../util/errors.js";
import { canonicalJson, type JsonObject } from "../../util/json.js";
import type { BudgetOutcome } from "../results/notes.js";
import { detailsOf, type GoalOutcome } from "../results/notes.js";
import { bestOf, directionsOf } from "../results/trials.js";

export interface Proposal {
  params: JsonObject;
  /** Whether the parameters were given to the stage rather than sampled, so that they need not lie in the space. */
  given?: boolean;
  /** Whether the stage would rather propose again than repeat an earlier trial's model. */
  replaceable?: boolean;
}

/** A sequence of trials that are all chosen in the same way. */
export interface Stage {
  /** The name is stored with each trial, so that a resumed stage can find its own. */
  name: string;
  /** The stage ends after this many trials, counted across resumes. With Infinity, it ends when `propose` runs out. */
  budget: number;
  /** The most trials to expect, if the space may run out before the budget does. */
  expected?: number;
  /** Whether the proposal that follows `count` trials depends on their results. */
  adaptive(count: number): boolean;
  /**
   * Chooses the next trial from this stage's trials alone. The latest few are shown as running even if they have ended,
   * so that timing can't change a search. If it returns undefined, it is called again once all trials have ended, and a
   * second undefined ends the stage.
   */
  propose(history: readonly TrialRecord[]): Proposal | undefined;
  /** Whether a trial that surely loses to the best so far may be cut short. */
  pruning: boolean;
  /** How many trials a proposal lags behind. The default grows with `n_jobs`. */
  lag?: number;
  /** Unless the user set `patience`, the stage ends by this one, once it has run `after` trials. */
  stopping?: { patience: number; after: number };
  /** Overrides of how the study scores trials, for this stage only. */
  job?: Partial<TrialJob>;
  /** This hook is called for each trial that was scored in full, inside the transaction that stores it. */
  onComplete?(trial: TrialRecord, result: TrialResult): void;
}

export interface Answer {
  /** The winning trial. It is absent when the study returns the float model. */
  trial?: TrialRecord;
  goal?: GoalOutcome;
  budget?: BudgetOutcome;
}

/** A strategy decides which stages a study runs, and which trial wins. */
export interface Strategy {
  /** Yields the stages. Each one runs to its end before the next is requested. */
  stages(): Iterable<Stage> | AsyncIterable<Stage>;
  /** Whether a trial may still win. It may not if it used a choice that has since been removed from the space. */
  applies(trial: TrialRecord): boolean;
  /** Whether a complete trial is within the budget, if there is one. Only such a trial can make others hopeless. */
  admits?(trial: TrialRecord): boolean;
  /** Picks the study's result from the trials that apply. Returns undefined if there is none yet. */
  answer(trials: readonly TrialRecord[]): Answer | undefined;
}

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
      // A grid lists every point, and a user's sampler gets what it asks for.
      return params && { params, replaceable: typeof sampler === "string" && sampler !== "Grid" };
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

export function bestScore({ direction }: Pick<SamplerSettings, "direction">): Strategy["answer"] {
  return (trials: readonly TrialRecord[]): Answer | undefined => {
    const trial = bestOf(trials, direction);
    return trial && { trial };
  };
}

/** The default strategy: one stage samples the whole space, and the best score wins. */
export function singleStage(config: SamplerSettings & { space: Space }, first: readonly JsonObject[]): Strategy {
  const stage = sampledStage(config, { name: "search", space: config.space, first });
  return { stages: () => [stage], applies: membership(config.space), answer: bestScore(config) };
}
