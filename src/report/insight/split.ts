// Splits a node of a regression tree on binned parameters (Breiman et al., "Classification and Regression Trees",
// 1984). A row is a trial's index, and `scores` is [trials].

import type { Parameter } from "./parameters.js";
import { extent } from "./statistics.js";

const NUMBER_BINS = 24;
export const INACTIVE = -1;

export interface Feature {
  parameter: Parameter;
  /** Each trial's bin: the index of its choice or of an equal part of the numeric range, or INACTIVE. */
  bins: Int32Array;
  binCount: number;
}

export interface Split {
  feature: Feature;
  /** A mask over the bins, with 1 for those that go left. */
  left: Uint8Array;
  /** The drop in the sum of squared errors. */
  gain: number;
}

export function featureOf(parameter: Parameter): Feature {
  if (parameter.kind === "choice") {
    const indices = new Map<string | undefined, number>(parameter.choices.map((choice, at) => [choice, at]));
    const bins = Int32Array.from(parameter.values, (value) => indices.get(value) ?? INACTIVE);
    return { parameter, bins, binCount: indices.size };
  }
  const place = (value: number): number => (parameter.log ? Math.log(value) : value);
  const [low, high] = extent(parameter.values.filter((value) => value !== undefined)).map(place);
  const binOf = (value: number): number =>
    Math.min(NUMBER_BINS - 1, Math.floor((NUMBER_BINS * (place(value) - low)) / (high - low)));
  const bins = Int32Array.from(parameter.values, (value) => (value === undefined ? INACTIVE : binOf(value)));
  return { parameter, bins, binCount: NUMBER_BINS };
}

/** Finds a feature's best split. Only its active rows count, so it gets no credit for the parameter that enables it. */
function splitOn(
  feature: Feature,
  rows: readonly number[],
  scores: readonly number[],
  minLeaf: number,
): Split | undefined {
  const { bins, binCount, parameter } = feature;
  const counts: number[] = new Array(binCount).fill(0);
  const sums: number[] = new Array(binCount).fill(0);
  const order: number[] = [];
  let count = 0;
  let sum = 0;
  for (const row of rows) {
    const bin = bins[row];
    if (bin === INACTIVE) continue;
    if (counts[bin]++ === 0) order.push(bin);
    sums[bin] += scores[row];
    sum += scores[row];
    count++;
  }
  // The best division of choices in two is a cut in the order of their means (Fisher, 1958).
  const ordered = parameter.kind === "number";
  order.sort((a, b) => (ordered ? a - b : sums[a] / counts[a] - sums[b] / counts[b]));
  let gain = 0;
  let cut = 0;
  for (let at = 1, leftCount = 0, leftSum = 0; at < order.length; at++) {
    leftCount += counts[order[at - 1]];
    leftSum += sums[order[at - 1]];
    const rightCount = count - leftCount;
    if (leftCount < minLeaf || rightCount < minLeaf) continue;
    const drop = ((leftCount * rightCount) / count) * (leftSum / leftCount - (sum - leftSum) / rightCount) ** 2;
    if (drop > gain) [gain, cut] = [drop, at];
  }
  if (cut === 0) return undefined;
  const left = new Uint8Array(binCount);
  if (ordered) left.fill(1, 0, ((order[cut - 1] + order[cut]) >> 1) + 1);
  else for (const bin of order.slice(0, cut)) left[bin] = 1;
  return { feature, left, gain };
}

/** Finds the best split that leaves at least `minLeaf` rows on each side. Ties go to the earlier feature. */
export function bestSplit(
  features: readonly Feature[],
  rows: readonly number[],
  scores: readonly number[],
  minLeaf: number,
): Split | undefined {
  let best: Split | undefined;
  for (const feature of features) {
    const split = splitOn(feature, rows, scores, minLeaf);
    if (split && split.gain > (best?.gain ?? 0) * (1 + 1e-9)) best = split;
  }
  return best;
}

/** Returns the rows that go left, those that go right, and those where the parameter is inactive. */
export function divide({ feature, left }: Split, rows: readonly number[]): [number[], number[], number[]] {
  const sides: [number[], number[], number[]] = [[], [], []];
  for (const row of rows) sides[feature.bins[row] === INACTIVE ? 2 : 1 - left[feature.bins[row]]].push(row);
  return sides;
}
