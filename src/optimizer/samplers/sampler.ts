// The interface that every sampler implements, and what the model-based ones share: the history and startup trials.

import { InputError } from "../../util/errors.js";
import type { Random } from "../../util/random.js";
import type { Point } from "../space/layout.js";
import type { Space } from "../space/space.js";
import type { TrialRecord, TrialState } from "../storage/storage.js";
import type { Axes, Position } from "./encoding.js";
import { highest, sum } from "./numeric.js";

/** A trial as samplers see it. */
export interface Sample {
  /** A coordinate is also NaN if the space was edited and no longer has the trial's value. */
  point: Point;
  state: TrialState;
  /** The losses are finite, and lower is better. They are null for a running or failed trial. */
  losses: number[] | null;
}

export interface SamplerSetup {
  space: Space;
  objectives: number;
  /** Creates a random stream that depends only on the study's seed and `labels`. */
  randomFor(...labels: (string | number)[]): Random;
}

export interface SamplerInput {
  history: readonly Pick<TrialRecord, "params" | "state" | "values">[];
  /** The number of trials so far. */
  count: number;
  samples(): Sample[];
  /** The points tried so far. This stays the same object for as long as the history only grows. */
  tried: { has(point: Point): boolean };
  /** A random stream for this suggestion alone. */
  random: Random;
}

export interface Sampler {
  /** Until there are this many trials, `propose` must not read states or losses. Infinity means it never does. */
  startup: number;
  /** Must be a pure function of the setup and `input`. The caller replaces a tried point by an untried one nearby. */
  propose(input: SamplerInput): Point;
}

export function requireOneObjective(name: string, { objectives }: SamplerSetup): void {
  if (objectives > 1) throw new InputError(`${name} searches one objective, not ${objectives}. Use TPE or NSGAII.`);
}

export interface Scored {
  position: Position;
  losses: number[];
}

/** The past trials as positions on the unit cube. Each list is oldest first. */
export interface Observations {
  scored: Scored[];
  failed: Position[];
  running: Position[];
}

/** Skips trials that share no value with this space, and never lets a pruned trial's estimate be the best loss. */
export function observationsOf(samples: readonly Sample[], axes: Axes): Observations {
  const observations: Observations = { scored: [], failed: [], running: [] };
  let best = Infinity;
  for (const { point, state, losses } of samples) {
    const position = axes.cachedPosition(point);
    if (position.every(Number.isNaN)) continue;
    if (!losses) {
      observations[state === "running" ? "running" : "failed"].push(position);
      continue;
    }
    if (state === "complete") best = Math.min(best, losses[0]);
    const overrated = state === "pruned" && losses.length === 1 && losses[0] < best && best < Infinity;
    observations.scored.push({ position, losses: overrated ? [best] : losses });
  }
  return observations;
}

const STARTUP_CANDIDATES = 24;
const RECENT_TRIALS = 64;

/**
 * Picks a startup point away from earlier trials: the random candidate that adds least to the wrap-around discrepancy
 * (Hickernell, 1998). That balances single choices and pairs of them, and doesn't favour corners.
 */
export function startupPoint(axes: Axes, { samples, tried, random }: SamplerInput): Point {
  const earlier = samples()
    .slice(-RECENT_TRIALS)
    .map(({ point }) => axes.cachedPosition(point));
  const candidates = Array.from({ length: STARTUP_CANDIDATES }, () => axes.point(random));
  return highest(candidates, (point) => {
    const position = axes.position(point);
    return tried.has(point) ? -Infinity : -sum(earlier.map((other) => discrepancyTerm(position, other, axes)));
  });
}

/** Each axis's factor averages 1, so that no branch is favoured for having more or fewer parameters. */
function discrepancyTerm(a: Position, b: Position, axes: Axes): number {
  let product = 1;
  axes.all.forEach(({ ordered, listed, count }, at) => {
    const gap = Math.abs(a[at] - b[at]);
    if (Number.isNaN(gap)) return;
    product *= ordered && !listed ? 0.75 * (1.5 - gap * (1 - gap)) : (gap === 0 ? 1.5 : 1.25) / (1.25 + 0.25 / count);
  });
  return product;
}
