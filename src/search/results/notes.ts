import type { Objective } from "../../config/keys.js";
import type { Direction } from "../../optimizer/samplers/pareto.js";
import type { Storage, StorageReader, TrialRecord } from "../../optimizer/storage/storage.js";
import type { Coverage } from "../../quantization/planning/coverage.js";
import type { Machine } from "../../trial/job.js";
import type { JsonObject } from "../../util/json.js";

/*
 * What a search keeps in its database beside the trials' own columns. Released studies hold these shapes, so a field
 * may be added, but changing one takes a new format version and a migration.
 */

export interface MetricInfo {
  /** A built-in metric, or "score" for an evaluator's. */
  name: string;
  direction: Direction;
  unit?: string;
}

export interface Measures {
  /** The study's metric. Null where the float model has no finite score. */
  value: number | null;
  /** Everything that was computed, by name. */
  metrics: Record<string, number>;
  size_bytes: number;
  /** One batch on one thread. Null if it was not timed. */
  latency_ms: number | null;
}

export interface TrialDetails extends Partial<Measures> {
  /** Latency ÷ the float model's, timed in turns. */
  latency_ratio?: number;
  /** The SHA-256 of the model. */
  hash?: string;
  /** How many samples the built-in metrics saw. */
  samples?: number;
  worker?: string;
  machine?: Machine;
  /** It came from `first_trials` or `warm_start`, so it need not lie in the space. */
  given?: boolean;
}

export interface Setup {
  study_name: string;
  version: string;
  model: string;
  /** Absent when a program passed the data itself. */
  calib_data?: string;
  metric: MetricInfo;
  objectives: Objective[];
  sampler: string;
  preset?: string;
  /** A goal without a `search_space` tries schemes of its own, and uses neither the preset nor the sampler. */
  own_schemes?: true;
  search_space: JsonObject;
  seed: number;
  n_jobs: number;
  batch_size: number;
  samples: { calibration: number; evaluation: number };
  machine: Machine;
}

/** The model that is in `best_model.onnx`. */
export interface Best {
  /** Null when the float model itself is the answer. */
  number: number | null;
  hash: string;
  size_bytes: number;
  coverage?: Coverage;
  warnings: string[];
  /** From one timing of both models, in turns. */
  latency?: { ms: number; float_ms: number };
}

export interface GoalOutcome {
  optimize: "size" | "latency";
  /** The worst score that is good enough. */
  bound: number;
  met: boolean;
  /** Where the winner's score on new data is expected to lie; absent if the data is too little to say. */
  interval?: [number, number];
  /** The above in a sentence or two. */
  message: string;
}

/** How much the model's outputs suffer from each layer. */
export interface Sensitivity {
  /** How it was measured, in a sentence. */
  method: string;
  /** In the model's order. `sqnr` is that of the outputs, in dB, with only this layer quantized: lower is worse. */
  layers: { name: string; sqnr: number }[];
}

/** What a search for a goal settled on after its base stage. */
export interface GoalPlan {
  base: JsonObject;
  /** The trial that `base` is from, if it was tried. */
  source: number | null;
  /** The number of the first trial that was made from it. */
  since: number;
  space_given: boolean;
  /** What has been measured about it, by name. */
  found: Record<string, unknown>;
}

export type StopReason = "n_trials" | "exhausted" | "timeout" | "stop_at" | "patience" | "interrupted";

export interface Outcome {
  /** Absent while a run is going, and after one that was killed. */
  stop_reason?: StopReason;
  warnings: string[];
  goal?: GoalOutcome;
  /** Trials that used a choice which has since left the space. They stay listed, but cannot win. */
  outdated: number[];
  /** Over all the runs that ended. */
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
  /** A fingerprint of each thing that scores depend on, by the words that a refusal uses for it. */
  identity: Record<string, string>;
  setup: Setup;
  float: Measures;
  best: Best;
  outcome: Outcome;
  sensitivity: Sensitivity;
  goal_plan: GoalPlan;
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
