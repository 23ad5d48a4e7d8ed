import type { TrialRecord } from "../../optimizer/storage/storage.js";
import type { TrialJob, TrialResult } from "../../trial/job.js";
import type { JsonObject } from "../../util/json.js";
import type { GoalOutcome } from "../results/notes.js";

export interface Proposal {
  params: JsonObject;
  /** It was handed to the stage rather than sampled, so it need not lie in the space. */
  given?: boolean;
}

/** A run of trials with one way of choosing them. */
export interface Stage {
  /** Stored with its trials, which is how a resumed stage finds them. */
  name: string;
  /** How many trials it ends after, across resumes. Infinity leaves that to `propose`. */
  budget: number;
  /** How many trials to expect at most, if the space may run out before the budget does. */
  expected?: number;
  /** Whether the proposal after `count` trials looks at their results. */
  adaptive(count: number): boolean;
  /**
   * The next trial, as a pure function of this stage's trials so far. The latest few are shown as running, whether
   * or not they are, so that timing cannot change a search. If that gives nothing, it is asked again once all have
   * ended, and nothing then ends the stage.
   */
  propose(history: readonly TrialRecord[]): Proposal | undefined;
  /** Whether a trial that surely loses to the best so far may be cut short. */
  pruning: boolean;
  /** Where its trials are scored differently from the study's. */
  job?: Partial<TrialJob>;
  /** Called for a trial that was scored in full, in the transaction that stores it. */
  onComplete?(trial: TrialRecord, result: TrialResult): void;
}

export interface Verdict {
  /** Absent when the float model is the answer. */
  trial?: TrialRecord;
  goal?: GoalOutcome;
}

/** What a study is after, and how it goes about it. */
export interface Strategy {
  /** Each stage has run to its end before the next is asked for. */
  stages(): Iterable<Stage> | AsyncIterable<Stage>;
  /** False for a trial that used a choice which has since left the space. */
  applies(trial: TrialRecord): boolean;
  /** The answer, given the trials that apply. Undefined if there is none yet. */
  verdict(trials: readonly TrialRecord[]): Verdict | undefined;
}
