import { decibels } from "../../common/decibels.js";
import type { MetricInfo } from "../../search/results/notes.js";
import { extent, spreadOverDecades } from "../insight/statistics.js";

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
