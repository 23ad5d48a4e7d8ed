// Reads a stored study into the form that the report uses, and chooses the score axis that its charts share.

import type { StudyLocation } from "../../config/output-files.js";
import type { SearchTrial } from "../../execution/events.js";
import type { StorageReader } from "../../optimizer/storage/storage.js";
import { type MetricInfo, readNote, type Sensitivity } from "../../search/results/notes.js";
import { type Summary, summarize } from "../../search/results/summary.js";
import { listTrials } from "../../search/results/trials.js";
import { decibels } from "../../util/math.js";
import { showBytes, showMilliseconds, showNumber } from "../../util/words.js";
import { extent, spreadOverDecades } from "./statistics.js";

export type ScoredTrial = SearchTrial & { value: number };

/** Everything that a report shows, read from the storage once. */
export interface StudyView {
  summary: Summary;
  folder: string;
  metric: MetricInfo;
  trials: SearchTrial[];
  /** The complete trials, and the pruned ones with their estimates. */
  scored: ScoredTrial[];
  /** The plain int8 model, which a search within a budget is measured against. */
  plain?: ScoredTrial;
  /** The trials that can't be the best, because they use a choice that has since left the search space. */
  outdated: Set<number>;
  axis: ScoreAxis;
  sensitivity?: Sensitivity;
}

export function readStudy(store: StorageReader, location: StudyLocation): StudyView {
  // Read the trials once, because a running search could add more between two reads.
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
  const plain = scored.find(({ number }) => number === summary.budget?.plain.trial);
  return {
    summary,
    folder: location.folder,
    metric,
    trials,
    scored,
    plain,
    outdated: new Set(readNote(store, "outcome")?.outdated),
    axis: scoreAxis(scores, metric, { float: summary.float.value, bound: summary.goal?.bound ?? plain?.value }),
    sensitivity: readNote(store, "sensitivity"),
  };
}

export function showScore(value: number, unit?: string): string {
  return `${showNumber(value)}${unit ? ` ${unit}` : ""}`;
}

/** Returns the text of a trial's tooltip. */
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

interface ScoreAxis {
  title: string;
  scale: { type: "log" | "linear"; domain: [number, number]; nice: false };
  /** Clamps a score to the axis, so that an outlier is drawn at the edge. */
  place(score: number): number;
  /** Returns a score's position on the axis, from 0 at the bottom to 1 at the top. */
  height(score: number): number;
  /** Converts a score for statistics: lower is better, the scale is the axis's, and extreme outliers are clamped. */
  loss(score: number): number;
}

/** A score is an outlier if it is this many times further from the best than the 80th percentile is. */
const OUTLIER = 6;
const EXTREME_OUTLIER = 30;
const MARGIN = 0.06;
const LOSSLESS = decibels(1, 0);

/** Drops the outliers from `losses`, which must be in ascending order. */
function withoutOutliers(losses: number[], factor: number): number[] {
  const [best, bulk] = [losses[0], losses[Math.floor(0.8 * (losses.length - 1))]];
  return losses.filter((loss) => losses.length < 6 || bulk === best || loss <= best + factor * (bulk - best));
}

/** Chooses the score axis. Its range includes `bound`, and the float model's score if that is near. */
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
  const inRange = withoutOutliers(losses, OUTLIER);
  const [least, most] = extent(withoutOutliers(losses, EXTREME_OUTLIER));
  if (bound !== undefined && Number.isFinite(toLoss(bound))) inRange.push(toLoss(bound));
  let [low, high] = inRange.length ? extent(inRange) : [0, 0];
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
