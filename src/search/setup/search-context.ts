import type { Config } from "../../config/config.js";
import type { Score } from "../../evaluation/score.js";
import type { Reporter } from "../../execution/events.js";
import type { Pool } from "../../execution/local/pool.js";
import type { TrialRunner } from "../../execution/runner.js";
import type { Storage } from "../../optimizer/storage/storage.js";
import type { StudyInputs, TrialJob } from "../../trial/job.js";
import type { Measures } from "../results/notes.js";

/** A study that is open and ready for trials. */
export interface SearchContext {
  config: Config;
  studyInputs: StudyInputs;
  /** Covers external data too. */
  modelHash: string;
  store: Storage;
  /** This machine's threads, for work that is not a trial. */
  pool: Pool;
  runner: TrialRunner;
  /** How trials are scored, unless their stage says otherwise. */
  job: Omit<TrialJob, "params" | "incumbent">;
  /** How many evaluation samples there are. */
  samples: number;
  float: Measures;
  /** The float model's terms of each built-in metric, sample by sample. */
  floatTerms: Score["terms"];
  reporter: Reporter;
  /** Aborts on an interruption, and at the study's timeout. */
  signal: AbortSignal;
}
