import type { StudyLocation } from "../../config/output-files.js";
import type { SearchTrial } from "../../execution/events.js";
import type { StorageReader } from "../../optimizer/storage/storage.js";
import { type MetricInfo, readNote, type Sensitivity } from "../../search/results/notes.js";
import { type Summary, summarize } from "../../search/results/summary.js";
import { listTrials } from "../../search/results/trial-view.js";
import { decibels } from "../../util/math.js";
import { showBytes, showNumber } from "../../util/words.js";
import { extent, spreadOverDecades } from "./statistics.js";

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

export function readStudy(store: StorageReader, location: StudyLocation): StudyView {
  // A running search adds trials between two reads.
  const records = store.trials();
  const snapshot: StorageReader = {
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

export interface ScoreAxis {
  title: string;
  scale: { type: "log" | "linear"; domain: [number, number]; nice: false };
  /** Where a score is drawn: an outlier sits at the edge. */
  place(score: number): number;
  /** How far up the axis that is, from 0 to 1. */
  height(score: number): number;
  /** The score for statistics, lower being better: on the axis's scale, with only the wildest outliers pulled in. */
  loss(score: number): number;
}

/** An outlier lies more than this many times as far behind the best score as four in five trials do. */
const OUTLIER = 6;
const WILD_OUTLIER = 30;
const MARGIN = 0.06;
const LOSSLESS = decibels(1, 0);

/** `losses` are sorted, the lowest and best first. */
function within(losses: number[], factor: number): number[] {
  const [best, bulk] = [losses[0], losses[Math.floor(0.8 * (losses.length - 1))]];
  return losses.filter((loss) => losses.length < 6 || bulk === best || loss <= best + factor * (bulk - best));
}

/** One axis for every chart of a study. It takes in the goal's bound, and the float model's score if that is near. */
export function scoreAxis(
  scores: readonly number[],
  { name, unit, direction }: MetricInfo,
  { float, bound }: { float: number | null; bound?: number },
): ScoreAxis {
  const ordinary = scores.filter((score) => (unit === "dB" ? score !== LOSSLESS : true));
  const positive = ordinary.filter((score) => score !== 0);
  const log = direction === "minimize" && unit !== "dB" && spreadOverDecades(positive);
  const sign = direction === "maximize" ? -1 : 1;
  const toLoss = (score: number): number => (log ? Math.log(Math.max(score, 0)) : sign * score);
  const losses = (ordinary.length ? ordinary : scores)
    .map(toLoss)
    .filter(Number.isFinite)
    .sort((a, b) => a - b);
  const held = within(losses, OUTLIER);
  const [least, most] = extent(within(losses, WILD_OUTLIER));
  if (bound !== undefined && Number.isFinite(toLoss(bound))) held.push(toLoss(bound));
  let [low, high] = held.length ? extent(held) : [0, 0];
  const reach = high - low || 0.05 * Math.abs(low) || 1;
  if (float !== null && toLoss(float) > low - reach && toLoss(float) < high + reach) {
    [low, high] = extent([low, high, toLoss(float)]);
  }
  const margin = MARGIN * (high - low || reach);
  const domain = extent([low - margin, high + margin].map((loss) => (log ? Math.exp(loss) : sign * loss)));
  const place = (score: number): number => Math.min(Math.max(score, domain[0]), domain[1]);
  const [bottom, top] = domain.map(toLoss);
  return {
    title: unit ? `${name} (${unit})` : name,
    scale: { type: log ? "log" : "linear", domain, nice: false },
    place,
    loss: (score) => Math.min(Math.max(toLoss(score), least), most + (most - least)),
    height: (score) => (toLoss(place(score)) - bottom) / (top - bottom),
  };
}
