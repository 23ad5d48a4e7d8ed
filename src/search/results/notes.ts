// The records that a search stores in its database besides the trials' own columns. Released studies hold these shapes,
// so a field may be added, but changing one needs a new format version and a migration.

import type { Objective } from "../../config/keys.js";
import type { Direction } from "../../optimizer/samplers/pareto.js";
import type { Storage, StorageReader, TrialRecord } from "../../optimizer/storage/storage.js";
import type { Coverage } from "../../quantization/planning/coverage.js";
import type { Machine } from "../../trial/job.js";
import type { JsonObject } from "../../util/json.js";

export interface MetricInfo {
  /** The name of a built-in metric, or "score" for an evaluator's. */
  name: string;
  direction: Direction;
  unit?: string;
}

export interface Measures {
  /** The score by the study's metric. Null for the float model if it has no finite score. */
  value: number | null;
  /** Every metric that was computed, by name. */
  metrics: Record<string, number>;
  size_bytes: number;
  /** The time to run one batch on one thread, in milliseconds. Null if the model was not timed. */
  latency_ms: number | null;
}

export interface TrialDetails extends Partial<Measures> {
  /** The latency divided by the float model's, from alternating runs of the two. */
  latency_ratio?: number;
  /** The SHA-256 of the model. */
  hash?: string;
  /** How many samples the built-in metrics saw. */
  samples?: number;
  worker?: string;
  machine?: Machine;
  /** Whether the trial came from `first_trials` or `warm_start`, so that it need not lie in the space. */
  given?: boolean;
  /** The number of an earlier trial that built the same model, and whose result this one took without running. */
  same_as?: number;
  /** What the sampler proposed just before this trial, each with the number of the trial that it would have repeated. */
  skipped?: { params: JsonObject; same_as: number }[];
  /** The parameters that were built, with the rules that `mixed_precision` chose. */
  resolved?: JsonObject;
  /** The layers that `mixed_precision` gave time beyond the default limit on latency. */
  spared?: string[];
}

/** What a study searched, on which inputs, and on which machine. */
export interface Setup {
  study_name: string;
  version: string;
  model: string;
  /** The path of the calibration data. It is absent when a program passed the data itself. */
  calib_data?: string;
  metric: MetricInfo;
  objectives: Objective[];
  sampler: string;
  preset?: string;
  /** This is set for a goal without a `search_space`, which tries built-in schemes and no preset or sampler. */
  own_schemes?: true;
  search_space: JsonObject;
  seed: number;
  n_jobs: number;
  batch_size: number;
  /** This is set if trials are measured against a budget. Latency is then that of one sample, not of a batch. */
  budgeted?: true;
  samples: { calibration: number; evaluation: number };
  machine: Machine;
}

/** The model that is in `best_model.onnx`. */
export interface Best {
  /** The winning trial's number, or null when the study returns the float model. */
  number: number | null;
  hash: string;
  size_bytes: number;
  coverage?: Coverage;
  warnings: string[];
  /** The latencies of this model and the float one, from alternating runs of the two. */
  latency?: { ms: number; float_ms: number };
  /** The scores on all the evaluation data, if its trial saw only a part. */
  scores?: Pick<Measures, "value" | "metrics">;
}

export interface GoalOutcome {
  optimize: "size" | "latency";
  /** The worst score that is good enough. */
  bound: number;
  met: boolean;
  /** The interval in which the winner's score on new data is expected. It is absent if there is too little data. */
  interval?: [number, number];
  /** The outcome in a sentence or two, for the user. */
  message: string;
}

/** The limits that a search kept to, and the plain int8 model to compare the winner with. */
export interface BudgetOutcome {
  /** Null where there is no limit. */
  max_size_bytes: number | null;
  max_latency_ms: number | null;
  /** Whether the winner is within `max_size` and `max_latency`. A default limit can't be missed. */
  met: boolean;
  /** The outcome in a sentence or two, for the user. */
  message: string;
  /** `trial` is null if no trial scored that model. */
  plain: { trial: number | null; size_bytes: number; latency_ms: number };
}

/** How much quantizing each layer harms the model's outputs. */
export interface Sensitivity {
  /** A sentence that says how the sensitivity was measured. */
  method: string;
  /** The layers in graph order, each with the outputs' SQNR in dB when only it is quantized. Lower is worse. */
  layers: { name: string; sqnr: number }[];
}

/** The base scheme that a search for a goal chose in its first stage, and that its later stages vary. */
export interface GoalPlan {
  base: JsonObject;
  /** The number of the trial that `base` came from, or null if it was never tried. */
  source: number | null;
  /** The number of the first trial that was derived from `base`. */
  since: number;
  space_given: boolean;
  /** Measurements of `base`, by name. They are stored so that a resumed search takes the same path. */
  found: Record<string, unknown>;
}

export type StopReason = "n_trials" | "exhausted" | "timeout" | "stop_at" | "patience" | "interrupted";

export interface Outcome {
  /** Why the last run ended. It is absent during a run, and after one that was killed. */
  stop_reason?: StopReason;
  warnings: string[];
  goal?: GoalOutcome;
  budget?: BudgetOutcome;
  /** Trials that used a choice which has since left the space. They stay listed, but cannot win. */
  outdated: number[];
  /** The total duration of all the runs that ended. */
  seconds: number;
}

/** What `resume` needs: the study's keys, with absolute paths. */
export interface Settings {
  keys: JsonObject;
  /** Where an evaluator's command runs. */
  folder: string;
  /** The keys that a program set to functions or iterables, which cannot be stored. */
  from_code: string[];
}

interface Notes {
  settings: Settings;
  /** A fingerprint of each thing that scores depend on, keyed by its name in the "can't be resumed" error. */
  identity: Record<string, string>;
  setup: Setup;
  float: Measures;
  best: Best;
  /** The hashes of the best model's files and its recipe as they were written, by name. */
  saved: Record<string, string>;
  outcome: Outcome;
  sensitivity: Sensitivity;
  goal_plan: GoalPlan;
  /** How many evaluation samples the trials of a search with a budget are ranked on. */
  raced_samples: number;
  /** The timings that a budget was checked against, by a hash of what was timed. */
  timings: Record<string, Record<string, number>>;
  /** The trials that were derived from `source`. */
  warm_start: { source: string; trials: JsonObject[] };
}

export function readNote<Key extends keyof Notes>(store: StorageReader, key: Key): Notes[Key] | undefined {
  return store.note(key) as Notes[Key] | undefined;
}

export function writeNote<Key extends keyof Notes>(store: Storage, key: Key, value: Notes[Key]): void {
  store.putNote(key, value);
}

export function detailsOf(trial: TrialRecord): TrialDetails {
  return trial.details;
}

/** The parameters that rebuild a trial's model. */
export function builtParams(trial: TrialRecord): JsonObject {
  return detailsOf(trial).resolved ?? trial.params;
}
