import type { JsonObject } from "../../common/json.js";
import type { StoreReader, TrialRecord, TrialState } from "../../store/store.js";
import { detailsOf } from "./notes.js";

/** A trial as users see it. */
export interface SearchTrial {
  number: number;
  stage: string;
  state: TrialState;
  params: JsonObject;
  /** For a pruned trial, an estimate from the samples that it saw. */
  value: number | null;
  error: string | null;
  metrics: Record<string, number>;
  size_bytes: number | null;
  latency_ms: number | null;
  /** How many evaluation samples it was scored on, by the built-in metrics. */
  samples: number | null;
  /** ISO 8601. */
  started_at: string;
  seconds: number | null;
  /** Host, process and thread. */
  worker: string | null;
  cpu: string | null;
  runtime: string | null;
}

export function viewOf(trial: TrialRecord): SearchTrial {
  const { number, stage, state, params, error, startedAt, finishedAt } = trial;
  const details = detailsOf(trial);
  return {
    number,
    stage,
    state,
    params,
    value: details.value ?? null,
    error,
    metrics: details.metrics ?? {},
    size_bytes: details.size_bytes ?? null,
    latency_ms: details.latency_ms ?? null,
    samples: details.samples || null,
    started_at: new Date(startedAt).toISOString(),
    seconds: finishedAt === null ? null : (finishedAt - startedAt) / 1000,
    worker: details.worker ?? null,
    cpu: details.machine?.cpu.model ?? null,
    runtime: details.machine?.runtime ?? null,
  };
}

/** A trial that a clean stop handed back. It keeps its number and parameters for the next run. */
function isHandedBack({ state, attempts }: TrialRecord): boolean {
  return state === "running" && attempts === 0;
}

export function listTrials(store: StoreReader): SearchTrial[] {
  return store
    .trials()
    .filter((trial) => !isHandedBack(trial))
    .map(viewOf);
}
