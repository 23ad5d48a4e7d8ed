import { createRandom, permutation, type Random } from "../../util/random.js";
import type { Parameter } from "./parameters.js";
import { bestSplit, divide, type Feature, featureOf, INACTIVE, type Split } from "./split.js";
import { mean, thin, variance } from "./statistics.js";

/*
 * fANOVA (Hutter, Hoos and Leyton-Brown, "An Efficient Approach for Assessing Hyperparameter Importance", 2014): fit a
 * random forest, and measure the variance of each parameter's main effect in it. The other parameters are averaged out
 * by the trials' own distribution (Friedman's weighted traversal, 2001), which holds only valid configurations. A
 * conditional parameter's effect is taken where it is active, and weighted by how often that is.
 */

const TREES = 24;
const MOST_ROWS = 1000;
/** A tree has at most about this many leaves. */
const LEAVES = 100;
const MOST_STRETCH = 0.5;

interface Tree {
  rows: number[];
  value: number;
  fork?: { split: Split; sides: [Tree, Tree] };
}

type Errors = Map<number, number>;

export interface Importance {
  /** Largest first. The shares add up to 1. `active` is the share of trials that have the parameter. */
  parameters: { name: string; share: number; active: number }[];
  /** R² of the forest, each trial predicted by the trees that did not see it. */
  fit: number;
}

function grow(features: Feature[], rows: number[], scores: readonly number[], leaf: number, random: Random): Tree {
  const value = mean(rows.map((row) => scores[row]));
  if (rows.every((row) => scores[row] === scores[rows[0]])) return { rows, value };
  const split = bestSplit(features, rows, scores, leaf);
  if (!split) return { rows, value };
  const [left, right, inactive] = divide(split, rows);
  // Dealt out by chance, they leave the whole effect of a condition to the parameter that sets it.
  const leftShare = left.length / (left.length + right.length);
  for (const row of inactive) (random() < leftShare ? left : right).push(row);
  const sides = [left, right].map((side) => grow(features, side, scores, leaf, random)) as [Tree, Tree];
  return { rows, value, fork: { split, sides } };
}

function predict({ value, fork }: Tree, row: number): number {
  if (!fork) return value;
  const { split, sides } = fork;
  const bin = split.feature.bins[row];
  if (bin !== INACTIVE) return predict(sides[1 - split.left[bin]], row);
  const [left, right] = sides.map(({ rows }) => rows.length);
  return (left * predict(sides[0], row) + right * predict(sides[1], row)) / (left + right);
}

/** `effect`: [bins], the tree's mean prediction with the feature held in each bin. `weight`: its active rows. */
function marginal({ rows, value, fork }: Tree, feature: Feature): { effect: number[]; weight: number } {
  if (!fork) {
    const weight = rows.reduce((count, row) => count + Number(feature.bins[row] !== INACTIVE), 0);
    return { effect: new Array(feature.binCount).fill(value), weight };
  }
  const [left, right] = fork.sides.map((side) => marginal(side, feature));
  const weight = left.weight + right.weight;
  const shares = fork.split.feature === feature ? fork.split.left : undefined;
  for (let bin = 0; bin < feature.binCount; bin++) {
    const share = shares ? shares[bin] : left.weight / (weight || 1);
    left.effect[bin] = share * left.effect[bin] + (1 - share) * right.effect[bin];
  }
  return { effect: left.effect, weight };
}

/** By row: its score less the prediction of the trees that did not see it. */
function outOfBagErrors(forest: readonly Tree[], rows: readonly number[], scores: readonly number[]): Errors {
  const bags = forest.map((tree) => new Set(tree.rows));
  const errors: Errors = new Map();
  for (const row of rows) {
    const guesses = forest.filter((_, at) => !bags[at].has(row)).map((tree) => predict(tree, row));
    if (guesses.length) errors.set(row, scores[row] - mean(guesses));
  }
  return errors;
}

/**
 * The factor on an effect ([bins]) that best explains the errors too. A forest flattens effects that turn often, and
 * makes some up from noise.
 */
function stretch({ bins }: Feature, effect: readonly number[], errors: Errors): number {
  const active = [...errors].filter(([row]) => bins[row] !== INACTIVE);
  const fitted = active.map(([row]) => effect[bins[row]]);
  const centre = mean(fitted);
  const slope = mean(active.map(([, error], at) => error * (fitted[at] - centre))) / variance(fitted);
  return Number.isFinite(slope) ? 1 + Math.min(Math.max(slope, -MOST_STRETCH), MOST_STRETCH) : 1;
}

/** `scores`: [trials]. Undefined when no parameter moves them. */
export function importanceOf(parameters: readonly Parameter[], scores: readonly number[]): Importance | undefined {
  const random = createRandom("importance");
  const features = parameters.map(featureOf);
  const rows = thin([...scores.keys()], MOST_ROWS);
  const forest = Array.from({ length: TREES }, () => {
    const bag = rows.map(() => rows[Math.floor(random() * rows.length)]);
    // So that parameters which always change together share the credit.
    const shuffled = Array.from(permutation(features.length, random), (at) => features[at]);
    return grow(shuffled, bag, scores, Math.ceil(rows.length / LEAVES / 2), random);
  });
  const errors = outOfBagErrors(forest, rows, scores);
  const effects = features.map((feature) => {
    const marginals = forest.map((tree) => marginal(tree, feature).effect);
    const tried = [...new Set(feature.bins)].filter((bin) => bin !== INACTIVE);
    const active = feature.bins.filter((bin) => bin !== INACTIVE).length / scores.length;
    const effect = marginals[0].map((_, bin) => mean(marginals.map((each) => each[bin])));
    const spread = variance(tried.map((bin) => effect[bin])) * stretch(feature, effect, errors) ** 2;
    return { name: feature.parameter.name, share: active * spread, active };
  });
  const total = effects.reduce((sum, { share }) => sum + share, 0);
  if (!forest.some(({ fork }) => fork) || !(total > 0)) return undefined;
  return {
    parameters: effects.map((each) => ({ ...each, share: each.share / total })).sort((a, b) => b.share - a.share),
    fit: 1 - mean([...errors.values()].map((error) => error ** 2)) / variance(rows.map((row) => scores[row])),
  };
}
