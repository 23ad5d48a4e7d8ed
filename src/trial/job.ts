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

/** What every trial of a study works from. */
export interface StudyInputs {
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
  incumbent?: Incumbent;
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

export interface TrialResult {
  model: BuiltModel;
  score: Score;
  evaluation?: Evaluation;
  timing?: Timing;
  machine: Machine;
  /** Tells apart the threads and processes that run trials. */
  worker: string;
}

/** Every number that was computed for a model, and the one among them that the study ranks by. */
export function scoresOf(
  job: Pick<TrialJob, "metrics" | "evaluator">,
  { score, evaluation }: Pick<TrialResult, "score" | "evaluation">,
): { value: number | undefined; metrics: Record<string, number> } {
  const metrics = { ...score.values, ...evaluation?.metrics } as Record<string, number>;
  return { value: job.evaluator ? evaluation?.value : score.values[job.metrics[0]], metrics };
}
