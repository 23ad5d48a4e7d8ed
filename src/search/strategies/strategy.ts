import type { TrialRecord } from "../../optimizer/storage/storage.js";
import type { TrialJob, TrialResult } from "../../trial/job.js";
import type { JsonObject } from "../../util/json.js";
import type { GoalOutcome } from "../results/notes.js";

export interface Proposal {
  params: JsonObject;
  /** Whether the parameters were given to the stage rather than sampled, so that they need not lie in the space. */
  given?: boolean;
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
  /** Overrides of how the study scores trials, for this stage only. */
  job?: Partial<TrialJob>;
  /** This hook is called for each trial that was scored in full, inside the transaction that stores it. */
  onComplete?(trial: TrialRecord, result: TrialResult): void;
}

export interface Verdict {
  /** The winning trial. It is absent when the study returns the float model. */
  trial?: TrialRecord;
  goal?: GoalOutcome;
}

/** A strategy decides which stages a study runs, and which trial wins. */
export interface Strategy {
  /** Yields the stages. Each one runs to its end before the next is requested. */
  stages(): Iterable<Stage> | AsyncIterable<Stage>;
  /** Whether a trial may still win. It may not if it used a choice that has since been removed from the space. */
  applies(trial: TrialRecord): boolean;
  /** Picks the study's result from the trials that apply. Returns undefined if there is none yet. */
  verdict(trials: readonly TrialRecord[]): Verdict | undefined;
}
