import type { Score } from "../evaluate/score.js";
import type { Store } from "../store/store.js";
import type { Config } from "./config/config.js";
import type { Reporter } from "./events.js";
import type { Measures } from "./results/notes.js";
import type { Materials, TrialJob, TrialRunner } from "./trial/job.js";
import type { Pool } from "./trial/pool.js";

/** A study that is open and ready for trials. */
export interface Search {
  config: Config;
  materials: Materials;
  /** Covers external data too. */
  modelHash: string;
  store: Store;
  /** This machine's threads, for work that is not a trial. */
  pool: Pool;
  runner: TrialRunner;
  /** How trials are scored, unless their stage says otherwise. */
  job: Omit<TrialJob, "params" | "rival">;
  /** How many evaluation samples there are. */
  samples: number;
  float: Measures;
  /** The float model's terms of each built-in metric, sample by sample. */
  floatTerms: Score["terms"];
  reporter: Reporter;
  /** Aborts on an interruption, and at the study's timeout. */
  signal: AbortSignal;
}
