import type { Architecture } from "../../config/auto-space.js";
import type { Config } from "../../config/config.js";
import type { ModelClasses } from "../../data/core/class-names.js";
import type { Score } from "../../evaluation/score.js";
import type { Reporter } from "../../execution/events.js";
import type { Pool } from "../../execution/local/pool.js";
import type { TrialRunner } from "../../execution/runner.js";
import type { Storage } from "../../optimizer/storage/storage.js";
import type { Machine, StudyInputs, TrialJob } from "../../trial/job.js";
import type { Measures } from "../results/notes.js";

/** A study that is open and ready for trials. */
export interface SearchContext extends ModelClasses {
  config: Config;
  studyInputs: StudyInputs;
  /** The hash of the float model, including its external data. */
  modelHash: string;
  modelBytes: number;
  architecture: Architecture;
  machine: Machine;
  store: Storage;
  /** This machine's threads, for work that is not a trial. */
  pool: Pool;
  runner: TrialRunner;
  /** How trials are scored, unless their stage says otherwise. */
  job: Omit<TrialJob, "params" | "incumbent">;
  /** The number of evaluation samples. */
  samples: number;
  /** Why the evaluation data's class numbers are only a guess, if they are. */
  labelDoubt?: string;
  float: Measures;
  /** The float model's per-sample terms of each built-in metric. Only a study with a goal is sure to have them. */
  floatTerms: Score["terms"];
  /** Fills in the scores of `float`, if they were put off. It is cheap once a trial has run the float model. */
  finishFloat(): Promise<void>;
  reporter: Reporter;
  /** This signal aborts when the user interrupts the study, or its `timeout` passes. */
  signal: AbortSignal;
}

/** The members of `SearchContext` that a function uses, with only the settings that it reads as `config`. */
export type ContextWith<Member extends keyof SearchContext, Settings> = Pick<SearchContext, Member> & {
  config: Settings;
};
