import { showBytes, showNumber } from "../common/words.js";
import type { StudyLocation } from "../search/results/files.js";
import { type MetricInfo, readNote, type Sensitivity } from "../search/results/notes.js";
import { type Summary, summarize } from "../search/results/summary.js";
import { listTrials, type SearchTrial } from "../search/results/trials.js";
import type { StoreReader } from "../store/store.js";
import { type ScoreAxis, scoreAxis } from "./charts/score-axis.js";

export type ScoredTrial = SearchTrial & { value: number };

/** All that a report shows, read once. */
export interface StudyView {
  summary: Summary;
  folder: string;
  metric: MetricInfo;
  trials: SearchTrial[];
  /** The complete trials, and the pruned ones with their estimates. */
  scored: ScoredTrial[];
  /** Trials that cannot win, because a choice of theirs has left the space. */
  outdated: Set<number>;
  axis: ScoreAxis;
  sensitivity?: Sensitivity;
}

export function readStudy(store: StoreReader, location: StudyLocation): StudyView {
  // A running search adds trials between two reads.
  const records = store.trials();
  const snapshot: StoreReader = {
    trials: () => records,
    note: (key) => store.note(key),
    blob: (key) => store.blob(key),
    close() {},
  };
  const summary = summarize(snapshot, location);
  const trials = listTrials(snapshot);
  const scored = trials.filter(
    (trial): trial is ScoredTrial => Number.isFinite(trial.value) && ["complete", "pruned"].includes(trial.state),
  );
  const { metric } = summary.study;
  const scores = scored.map(({ value }) => value);
  return {
    summary,
    folder: location.folder,
    metric,
    trials,
    scored,
    outdated: new Set(readNote(store, "outcome")?.outdated),
    axis: scoreAxis(scores, metric, { float: summary.float.value, bound: summary.goal?.bound }),
    sensitivity: readNote(store, "sensitivity"),
  };
}

/** Four digits would show a cosine of 0.99997 as 1. */
export function showScore(value: number, unit?: string): string {
  const nines = value > 0.99 && value < 1 ? Math.min(-Math.floor(Math.log10(1 - value)), 10) : 0;
  return `${nines ? Number(value.toFixed(nines + 2)) : showNumber(value)}${unit ? ` ${unit}` : ""}`;
}

export function showMilliseconds(ms: number): string {
  return `${Number(ms.toPrecision(3))} ms`;
}

/** A trial's tooltip. */
export function describeTrial({ metric, summary }: StudyView, trial: SearchTrial, ...more: string[]): string {
  const { number, stage, state, value, size_bytes, latency_ms, samples } = trial;
  const estimate = state === "pruned" ? `, estimated${samples ? ` from ${samples} samples` : ""}` : "";
  const lines = [
    `Trial ${number} · ${stage} · ${number === summary.best?.number ? "best" : state}`,
    value !== null && `${metric.name}: ${showScore(value, metric.unit)}${estimate}`,
    size_bytes !== null && `size: ${showBytes(size_bytes)}`,
    latency_ms !== null && `latency: ${showMilliseconds(latency_ms)}`,
    ...more,
  ];
  return lines.filter(Boolean).join("\n");
}
