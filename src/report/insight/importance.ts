// Parameter importance by fANOVA (Hutter, Hoos and Leyton-Brown, "An Efficient Approach for Assessing Hyperparameter
// Importance", 2014): fit a random forest to the scores ([trials]), and measure the variance of each parameter's main
// effect ([bins]). The other parameters are averaged over the trials' own distribution (Friedman's weighted traversal,
// 2001), which holds only valid configurations. A conditional parameter's effect is measured where it is active, and
// weighted by how often it is.

import { mean } from "../../util/math.js";
import { createRandom, permutation, type Random } from "../../util/random.js";
import type { Parameter } from "./parameters.js";
import { bestSplit, divide, type Feature, featureOf, INACTIVE, type Split } from "./split.js";
import { thin, variance } from "./statistics.js";

const TREES = 24;
const MOST_ROWS = 1000;
/** A tree has at most about this many leaves. */
const LEAVES = 100;
const MOST_CORRECTION = 0.5;

interface Tree {
  rows: number[];
  value: number;
  branch?: { split: Split; sides: [Tree, Tree] };
}

type Errors = Map<number, number>;

export interface Importance {
  /** The parameters, most important first. Shares add up to 1, and `active` is the share of trials that set one. */
  parameters: { name: string; share: number; active: number }[];
  /** The forest's out-of-bag R²: each trial is predicted by the trees that were not fitted to it. */
  fit: number;
}

function grow(features: Feature[], rows: number[], scores: readonly number[], minLeaf: number, random: Random): Tree {
  const value = mean(rows.map((row) => scores[row]));
  if (rows.every((row) => scores[row] === scores[rows[0]])) return { rows, value };
  const split = bestSplit(features, rows, scores, minLeaf);
  if (!split) return { rows, value };
  const [left, right, inactive] = divide(split, rows);
  // Send inactive rows to a random side, so that a condition's whole effect goes to the parameter that controls it.
  const leftShare = left.length / (left.length + right.length);
  for (const row of inactive) (random() < leftShare ? left : right).push(row);
  const sides = [left, right].map((side) => grow(features, side, scores, minLeaf, random)) as [Tree, Tree];
  return { rows, value, branch: { split, sides } };
}

function predict({ value, branch }: Tree, row: number): number {
  if (!branch) return value;
  const { split, sides } = branch;
  const bin = split.feature.bins[row];
  if (bin !== INACTIVE) return predict(sides[1 - split.left[bin]], row);
  const [left, right] = sides.map(({ rows }) => rows.length);
  return (left * predict(sides[0], row) + right * predict(sides[1], row)) / (left + right);
}

/** Returns the tree's mean prediction with the feature fixed at each bin, and the number of its active rows. */
function marginal({ rows, value, branch }: Tree, feature: Feature): { effect: number[]; weight: number } {
  if (!branch) {
    const weight = rows.reduce((count, row) => count + Number(feature.bins[row] !== INACTIVE), 0);
    return { effect: new Array(feature.binCount).fill(value), weight };
  }
  const [left, right] = branch.sides.map((side) => marginal(side, feature));
  const weight = left.weight + right.weight;
  const shares = branch.split.feature === feature ? branch.split.left : undefined;
  for (let bin = 0; bin < feature.binCount; bin++) {
    const share = shares ? shares[bin] : left.weight / (weight || 1);
    left.effect[bin] = share * left.effect[bin] + (1 - share) * right.effect[bin];
  }
  return { effect: left.effect, weight };
}

/** Maps each row to its score minus the prediction of the trees that were not fitted to it. */
function outOfBagErrors(forest: readonly Tree[], rows: readonly number[], scores: readonly number[]): Errors {
  const bags = forest.map((tree) => new Set(tree.rows));
  const errors: Errors = new Map();
  for (const row of rows) {
    const predictions = forest.filter((_, at) => !bags[at].has(row)).map((tree) => predict(tree, row));
    if (predictions.length) errors.set(row, scores[row] - mean(predictions));
  }
  return errors;
}

/**
 * Returns the factor on an effect ([bins]) that best explains the out-of-bag errors too. The correction is needed
 * because a forest flattens effects that change direction often, and invents others from noise.
 */
function effectCorrection({ bins }: Feature, effect: readonly number[], errors: Errors): number {
  const active = [...errors].filter(([row]) => bins[row] !== INACTIVE);
  const fitted = active.map(([row]) => effect[bins[row]]);
  const centre = mean(fitted);
  const slope = mean(active.map(([, error], at) => error * (fitted[at] - centre))) / variance(fitted);
  return Number.isFinite(slope) ? 1 + Math.min(Math.max(slope, -MOST_CORRECTION), MOST_CORRECTION) : 1;
}

/** Estimates each parameter's importance. Returns undefined if no parameter affects the scores. */
export function importanceOf(parameters: readonly Parameter[], scores: readonly number[]): Importance | undefined {
  const random = createRandom("importance");
  const features = parameters.map(featureOf);
  const rows = thin([...scores.keys()], MOST_ROWS);
  const forest = Array.from({ length: TREES }, () => {
    const bag = rows.map(() => rows[Math.floor(random() * rows.length)]);
    // Shuffle the features, so that parameters which always change together share the credit.
    const shuffled = Array.from(permutation(features.length, random), (at) => features[at]);
    return grow(shuffled, bag, scores, Math.ceil(rows.length / LEAVES / 2), random);
  });
  const errors = outOfBagErrors(forest, rows, scores);
  const effects = features.map((feature) => {
    const marginals = forest.map((tree) => marginal(tree, feature).effect);
    const tried = [...new Set(feature.bins)].filter((bin) => bin !== INACTIVE);
    const active = feature.bins.filter((bin) => bin !== INACTIVE).length / scores.length;
    const effect = marginals[0].map((_, bin) => mean(marginals.map((each) => each[bin])));
    const spread = variance(tried.map((bin) => effect[bin])) * effectCorrection(feature, effect, errors) ** 2;
    return { name: feature.parameter.name, share: active * spread, active };
  });
  const total = effects.reduce((sum, { share }) => sum + share, 0);
  if (!forest.some(({ branch }) => branch) || !(total > 0)) return undefined;
  return {
    parameters: effects.map((each) => ({ ...each, share: each.share / total })).sort((a, b) => b.share - a.share),
    fit: 1 - mean([...errors.values()].map((error) => error ** 2)) / variance(rows.map((row) => scores[row])),
  };
}
