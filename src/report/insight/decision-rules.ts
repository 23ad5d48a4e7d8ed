// Finds rules of thumb, such as "Channel beats Tensor", from the splits of a shallow regression tree.

import { mean, median } from "../../util/math.js";
import { showNumber } from "../../util/words.js";
import type { Parameter } from "./parameters.js";
import { bestSplit, divide, featureOf, type Split } from "./split.js";
import { extent, ranks, variance } from "./statistics.js";

const DEPTH = 2;
const LEAST_TRIALS = 3;

interface Side {
  /** The condition on the parameter, such as "= Channel" or "≤ 0.01". */
  condition: string;
  median: number;
  trials: number;
}

/** One split of the tree. */
export interface Rule {
  /** The conditions of the splits above this one. */
  given: string[];
  parameter: string;
  better: Side;
  worse: Side;
}

function conditionOf(parameter: Parameter, rows: readonly number[], others: readonly number[]): string {
  if (parameter.kind === "choice") {
    const taken = new Set(rows.map((row) => parameter.values[row]));
    return `= ${parameter.choices.filter((choice) => taken.has(choice)).join(" or ")}`;
  }
  const [ours, theirs] = [rows, others].map((side) => extent(side.map((row) => parameter.values[row] as number)));
  return ours[0] < theirs[0] ? `≤ ${showNumber(ours[1])}` : `≥ ${showNumber(ours[0])}`;
}

/** Returns the squared rank-sum statistic (Mann and Whitney, 1947) of a split, which one outlier cannot sway. */
function separation(split: Split, rows: readonly number[], losses: readonly number[]): number {
  const [left, right] = divide(split, rows);
  const ranked = ranks([...left, ...right].map((row) => losses[row]));
  const gap = mean(ranked.slice(0, left.length)) - mean(ranked.slice(left.length));
  return (gap ** 2 * left.length * right.length) / (ranked.length * variance(ranked));
}

/**
 * Grows the tree on `losses` and reports its splits in `scores`; both are [trials]. A split is kept only if it
 * separates the trials better than the best of all the candidate splits would by chance.
 */
export function rulesOf(
  parameters: readonly Parameter[],
  losses: readonly number[],
  scores: readonly number[],
): Rule[] {
  const features = parameters.map(featureOf);
  const candidates = features.reduce((sum, { binCount }) => sum + Math.min(binCount - 1, 8), 0);
  const minLeaf = Math.max(LEAST_TRIALS, Math.floor(scores.length / 50));
  const grow = (rows: number[], given: string[]): Rule[] => {
    const split = features
      .flatMap((feature) => bestSplit([feature], rows, losses, minLeaf) ?? [])
      .sort((a, b) => b.gain - a.gain)
      .find((each) => separation(each, rows, losses) > 2 * Math.log(4 * candidates));
    if (!split) return [];
    const { parameter } = split.feature;
    const middle = (side: number[], values: readonly number[]): number => median(side.map((row) => values[row]));
    const sides = divide(split, rows)
      .slice(0, 2)
      .sort((a, b) => middle(a, losses) - middle(b, losses));
    const [better, worse] = sides.map((side, at) => ({
      condition: conditionOf(parameter, side, sides[1 - at]),
      median: middle(side, scores),
      trials: side.length,
    }));
    const deeper = ({ condition }: Side, at: number): Rule[] =>
      given.length + 1 < DEPTH ? grow(sides[at], [...given, `${parameter.name} ${condition}`]) : [];
    const rule = better.median === worse.median ? [] : [{ given, parameter: parameter.name, better, worse }];
    return [...rule, ...[better, worse].flatMap(deeper)];
  };
  return grow([...scores.keys()], []);
}
