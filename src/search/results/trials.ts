import type { Objective } from "../../config/keys.js";
import { gain } from "../../evaluation/metrics/metric.js";
import type { SearchTrial } from "../../execution/events.js";
import type { Direction } from "../../optimizer/samplers/pareto.js";
import type { StorageReader, TrialRecord } from "../../optimizer/storage/storage.js";
import { detailsOf, type TrialDetails } from "./notes.js";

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

export function directionsOf(objectives: readonly Objective[], direction: Direction): Direction[] {
  return objectives.map((objective) => (objective === "metric" ? direction : "minimize"));
}

export function valuesOf(objectives: readonly Objective[], details: TrialDetails): number[] {
  const fields = { metric: details.value, size: details.size_bytes, latency: details.latency_ms };
  return objectives.map((objective) => fields[objective] as number);
}

/** Whether `a` ranks above `b`. Ties, common with accuracy, go to the higher SQNR, then to the smaller model. */
export function beats(a: TrialRecord, b: TrialRecord, direction: Direction): boolean {
  const [ours, theirs] = [detailsOf(a), detailsOf(b)];
  const lead =
    gain(ours.value as number, theirs.value as number, direction) ||
    (ours.metrics?.sqnr ?? 0) - (theirs.metrics?.sqnr ?? 0) ||
    (theirs.size_bytes ?? 0) - (ours.size_bytes ?? 0) ||
    b.number - a.number;
  return lead > 0;
}

/** The complete trial with the best score. */
export function bestOf(trials: Iterable<TrialRecord>, direction: Direction): TrialRecord | undefined {
  let best: TrialRecord | undefined;
  for (const trial of trials) if (trial.state === "complete" && (!best || beats(trial, best, direction))) best = trial;
  return best;
}
