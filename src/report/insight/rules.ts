import { showNumber } from "../../common/words.js";
import type { Direction } from "../../study/pareto.js";
import type { Parameter } from "./parameters.js";
import { bestSplit, divide, featureOf } from "./split.js";
import { extent, median, ranks, variance } from "./statistics.js";

const DEPTH = 2;
const LEAST_TRIALS = 3;

interface Side {
  condition: string;
  median: number;
  trials: number;
}

/** One fork of a shallow regression tree. */
export interface Rule {
  /** The conditions that lead to the fork. */
  given: string[];
  better: Side;
  worse: Side;
}

function conditionOf(parameter: Parameter, rows: readonly number[], others: readonly number[]): string {
  if (parameter.kind === "choice") {
    const taken = new Set(rows.map((row) => parameter.values[row]));
    return `${parameter.name} = ${parameter.choices.filter((choice) => taken.has(choice)).join(" or ")}`;
  }
  const [ours, theirs] = [rows, others].map((side) => extent(side.map((row) => parameter.values[row] as number)));
  return ours[0] < theirs[0]
    ? `${parameter.name} ≤ ${showNumber(ours[1])}`
    : `${parameter.name} ≥ ${showNumber(ours[0])}`;
}

/**
 * The tree is grown on ranks, so one wild score makes no rule. A fork counts only if its rank-sum statistic (Mann and
 * Whitney, 1947) passes what the best of that many candidate forks tends to reach by chance.
 */
export function rulesOf(parameters: readonly Parameter[], scores: readonly number[], direction: Direction): Rule[] {
  const features = parameters.map(featureOf);
  const candidates = features.reduce((sum, { binCount }) => sum + Math.min(binCount - 1, 8), 0);
  const leaf = Math.max(LEAST_TRIALS, Math.floor(scores.length / 50));
  const rules: Rule[] = [];
  const fork = (rows: number[], given: string[]): void => {
    const ranked = new Array<number>(scores.length);
    for (const [at, rank] of ranks(rows.map((row) => scores[row])).entries()) ranked[rows[at]] = rank;
    const split = bestSplit(features, rows, ranked, leaf);
    if (!split) return;
    const [left, right] = divide(split, rows);
    const zSquared = split.gain / variance([...left, ...right].map((row) => ranked[row]));
    if (!(zSquared > 2 * Math.log(10 * candidates))) return;
    const side = (ours: number[], others: number[]): Side & { rows: number[] } => ({
      condition: conditionOf(split.feature.parameter, ours, others),
      median: median(ours.map((row) => scores[row])),
      trials: ours.length,
      rows: ours,
    });
    const sign = direction === "maximize" ? -1 : 1;
    const [better, worse] = [side(left, right), side(right, left)].sort((a, b) => sign * (a.median - b.median));
    if (better.median === worse.median) return;
    rules.push({ given, better, worse });
    if (given.length + 1 < DEPTH) for (const each of [better, worse]) fork(each.rows, [...given, each.condition]);
  };
  fork([...scores.keys()], []);
  return rules;
}
