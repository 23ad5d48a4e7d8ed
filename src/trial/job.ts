import type { Preprocess, StoredFile } from "../data/core/dataset.js";
import type { Evaluation } from "../evaluation/evaluators/evaluator.js";
import type { Timing } from "../evaluation/latency.js";
import type { MetricName } from "../evaluation/metrics/metrics.js";
import type { Incumbent } from "../evaluation/pruner.js";
import type { Score } from "../evaluation/score.js";
import type { ValueInfo } from "../onnx/graph.js";
import type { Coverage } from "../quantization/planning/coverage.js";
import type { Cpu } from "../util/cpu.js";
import type { JsonObject } from "../util/json.js";

/** The model, data and settings that all the trials of a study share. */
export interface StudyInputs {
  /** The float model, in one file. */
  model: StoredFile;
  inputs: ValueInfo[];
  /** The calibration and evaluation data are stored as packed files. */
  calibration?: StoredFile;
  evaluation?: StoredFile;
  preprocess?: Preprocess;
  batchSize: number;
  seed: number;
  runtime: string;
}

export interface TrialJob {
  /** The parameters to quantize with, or null to score the float model. */
  params: JsonObject | null;
  /** The built-in metrics to compute. The pruner compares the trial with the incumbent on the first. */
  metrics: MetricName[];
  incumbent?: Incumbent;
  /** How many evaluation samples to score, from the start of their fixed random order. The default is all. */
  samples?: number;
  /** Whether the study's evaluator scores the model too. */
  evaluator: boolean;
  /** Whether to measure the model's latency. */
  timed: boolean;
  timeoutSeconds?: number;
}

export interface Machine {
  host: string;
  cpu: Cpu;
  /** The execution provider and the version of ONNX Runtime, such as "cpu 1.31.0". */
  runtime: string;
}

export interface BuiltModel {
  /** A runner may leave the bytes out. The model is then built again if it wins. */
  bytes?: Uint8Array;
  hash: string;
  sizeBytes: number;
  /** The float model has no coverage. */
  coverage?: Coverage;
  warnings: string[];
}

export interface TrialResult {
  model: BuiltModel;
  score: Score;
  evaluation?: Evaluation;
  timing?: Pick<Timing, "ratio" | "floatMs">;
  /** The parameters that were built, if `mixed_precision` added rules to the job's. */
  resolved?: JsonObject;
  /** The layers that it gave time beyond the default limit on latency. */
  spared?: string[];
  machine: Machine;
  /** Identifies the host, process and thread that ran the trial. */
  worker: string;
}

/** Returns all of a model's metrics, and the value that the study ranks it by. */
export function scoresOf(
  job: Pick<TrialJob, "metrics" | "evaluator">,
  { score, evaluation }: Pick<TrialResult, "score" | "evaluation">,
): { value: number | undefined; metrics: Record<string, number> } {
  const metrics = { ...score.values, ...evaluation?.metrics } as Record<string, number>;
  return { value: job.evaluator ? evaluation?.value : score.values[job.metrics[0]], metrics };
}
