import type { JsonObject } from "../../common/json.js";
import type { Cpu } from "../../common/machine.js";
import type { Preprocess } from "../../data/dataset.js";
import type { Timing } from "../../evaluate/latency.js";
import type { MetricName } from "../../evaluate/metrics/metrics.js";
import type { Rival } from "../../evaluate/pruning.js";
import type { Score } from "../../evaluate/score.js";
import type { ValueInfo } from "../../onnx/graph.js";
import type { Coverage } from "../../quantize/coverage.js";

/*
 * What goes to a trial and what comes back. All of it is plain data, so a trial can run in a thread or elsewhere.
 */

export interface StoredFile {
  path: string;
  /** The SHA-256 of its content. */
  hash: string;
}

/** What every trial of a study works from. */
export interface Materials {
  /** The float model, in one file. */
  model: StoredFile;
  inputs: ValueInfo[];
  /** Packed data. */
  calibration?: StoredFile;
  evaluation?: StoredFile;
  preprocess?: Preprocess;
  batchSize: number;
  seed: number;
  runtime: string;
}

export interface TrialJob {
  /** Null scores the float model itself. */
  params: JsonObject | null;
  /** The built-in metrics to compute. The rival competes on the first. */
  metrics: MetricName[];
  rival?: Rival;
  /** Whether the study's evaluator scores it too. */
  evaluator: boolean;
  /** Whether to measure its latency. */
  timed: boolean;
  timeoutSeconds?: number;
}

export interface Machine {
  host: string;
  cpu: Cpu;
  /** Such as "cpu 1.31.0". */
  runtime: string;
}

export interface BuiltModel {
  /** A runner may leave these out; the model is then built again if it wins. */
  bytes?: Uint8Array;
  hash: string;
  sizeBytes: number;
  /** Absent for the float model. */
  coverage?: Coverage;
  warnings: string[];
}

export interface Evaluation {
  value: number;
  metrics: Record<string, number>;
}

export interface TrialResult {
  model: BuiltModel;
  score: Score;
  evaluation?: Evaluation;
  timing?: Timing;
  machine: Machine;
  /** Tells apart the threads and processes that run trials. */
  worker: string;
}

export interface Hooks {
  /** Once it aborts, the work ends with `Cancelled`. */
  signal?: AbortSignal;
  onProgress?(step: string, done: number, total: number): void;
}

/** Runs any number of trials at once. A trial that fails rejects with its cause. */
export interface TrialRunner {
  run(job: TrialJob, hooks: Hooks): Promise<TrialResult>;
}

/** The name under which progress reports the user's evaluator. */
export const EVALUATOR_STEP = "running the evaluator";
