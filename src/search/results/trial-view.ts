import type { SearchTrial } from "../../execution/events.js";
import type { StorageReader, TrialRecord } from "../../optimizer/storage/storage.js";
import { detailsOf } from "./notes.js";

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

/** Lists the trials, except those that a clean stop interrupted: they wait, with no attempts, for the next run. */
export function listTrials(store: StorageReader): SearchTrial[] {
  return store
    .trials()
    .filter(({ state, attempts }) => state !== "running" || attempts !== 0)
    .map(viewOf);
}
