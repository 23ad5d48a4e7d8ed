import { existsSync } from "node:fs";
import { join } from "node:path";
import { InputError } from "../../common/errors.js";
import type { JsonObject } from "../../common/json.js";
import type { Coverage } from "../../quantize/coverage.js";
import type { StoreReader, TrialRecord } from "../../store/store.js";
import { paretoFront } from "../../study/pareto.js";
import { directionsOf } from "../ranking.js";
import { cautionsAbout } from "./cautions.js";
import { FILES, type StudyLocation } from "./files.js";
import { type Best, type GoalOutcome, type Measures, readNote, type Setup, type StopReason } from "./notes.js";
import { type SearchTrial, viewOf } from "./trials.js";

export interface BestModel extends Measures {
  /** Null, like `params`, when nothing beat the float model and that was returned. */
  number: number | null;
  stage: string | null;
  params: JsonObject | null;
  /** How much of it is quantized. */
  coverage: Coverage | null;
}

export type ParetoTrial = Pick<SearchTrial, "number" | "value" | "size_bytes" | "latency_ms" | "params">;

/** The content of `summary.json`. */
export interface Summary {
  /** Null until some trial is complete. */
  best: BestModel | null;
  float: Measures;
  trials: { complete: number; pruned: number; failed: number };
  /** Null while the study runs, and after it was killed. */
  stop_reason: StopReason | null;
  /** With `max_drop` or `target_value`. */
  goal?: GoalOutcome;
  /** With several objectives: the trials that no other beats in all of them. */
  pareto?: ParetoTrial[];
  warnings: string[];
  seconds: number;
  study: Setup;
  files: { database: string } & Partial<Record<keyof typeof FILES, string>>;
}

function bestModel(best: Best, trials: readonly TrialRecord[], float: Measures): BestModel {
  const record = trials.find(({ number }) => number === best.number);
  if (!record) return { number: null, stage: null, params: null, ...float, coverage: null };
  const { number, stage, params, value, metrics, latency_ms } = viewOf(record);
  const measures = { size_bytes: best.size_bytes, latency_ms: best.latency?.ms ?? latency_ms };
  return { number, stage, value, params, ...measures, metrics, coverage: best.coverage ?? null };
}

function frontOf(trials: readonly TrialRecord[], setup: Setup): ParetoTrial[] {
  const directions = directionsOf(setup.objectives, setup.metric.direction);
  return paretoFront(trials, ({ values }) => values as number[], directions)
    .map(viewOf)
    .map(({ number, value, size_bytes, latency_ms, params }) => ({ number, value, size_bytes, latency_ms, params }));
}

/** Works from the database alone, so it also describes a study that is still running. */
export function summarize(store: StoreReader, { folder, database }: StudyLocation): Summary {
  const [setup, baseline] = [readNote(store, "setup"), readNote(store, "float")];
  if (!setup || !baseline) throw new InputError(`${database} holds no search yet. Run one first.`);
  const [saved, outcome] = [readNote(store, "best"), readNote(store, "outcome")];
  const trials = store.trials();
  const float = { ...baseline, latency_ms: saved?.latency?.float_ms ?? baseline.latency_ms };
  const best = saved ? bestModel(saved, trials, float) : null;
  const count = (wanted: TrialRecord["state"]): number => trials.filter(({ state }) => state === wanted).length;
  const outdated = new Set(outcome?.outdated);
  const contenders = trials.filter(({ state, number }) => state === "complete" && !outdated.has(number));
  const files = Object.entries(FILES).map(([role, name]) => [role, join(folder, name)]);
  const warnings = [
    ...(outcome?.warnings ?? []),
    ...(saved?.warnings ?? []),
    ...cautionsAbout(best, float, setup, trials),
  ];
  return {
    best,
    float,
    trials: { complete: count("complete"), pruned: count("pruned"), failed: count("failed") },
    stop_reason: outcome?.stop_reason ?? null,
    ...(outcome?.goal && { goal: outcome.goal }),
    ...(setup.objectives.length > 1 && { pareto: frontOf(contenders, setup) }),
    warnings: [...new Set(warnings)],
    seconds: outcome?.seconds ?? 0,
    study: setup,
    files: { database, ...Object.fromEntries(files.filter(([, path]) => existsSync(path))) },
  };
}
