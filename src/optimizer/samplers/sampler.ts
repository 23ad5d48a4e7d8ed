// The interface that every sampler implements, and what the model-based ones share: the history and startup trials.

import { InputError } from "../../util/errors.js";
import type { Random } from "../../util/random.js";
import type { Point } from "../space/layout.js";
import type { Space } from "../space/space.js";
import type { TrialState } from "../storage/storage.js";
import type { Axes, Position } from "./encoding.js";

/** A trial as samplers see it. */
export interface Sample {
  /** A coordinate is also NaN if the space was edited and no longer has the trial's value. */
  point: Point;
  state: TrialState;
  /** The losses are finite, and lower is better. They are null for a running or failed trial. */
  losses: number[] | null;
}

export interface Setup {
  space: Space;
  objectives: number;
  /** Creates a random stream that depends only on the study's seed and `labels`. */
  randomFor(...labels: (string | number)[]): Random;
}

export interface SamplerInput {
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
  propose(situation: SamplerInput): Point;
}

export type SamplerFactory = (setup: Setup) => Sampler;

export function requireOneObjective(name: string, { objectives }: Setup): void {
  if (objectives > 1) throw new InputError(`${name} searches one objective, not ${objectives}. Use TPE or NSGAII.`);
}

export interface Scored {
  position: Position;
  losses: number[];
}

/** The past trials as positions on the unit cube. Each list is oldest first. */
export interface Evidence {
  scored: Scored[];
  failed: Position[];
  running: Position[];
}

/** Skips trials that share no value with this space, and never lets a pruned trial's estimate be the best loss. */
export function evidenceOf(samples: readonly Sample[], axes: Axes): Evidence {
  const evidence: Evidence = { scored: [], failed: [], running: [] };
  let best = Infinity;
  for (const { point, state, losses } of samples) {
    const position = axes.recall(point);
    if (position.every(Number.isNaN)) continue;
    if (!losses) {
      evidence[state === "running" ? "running" : "failed"].push(position);
      continue;
    }
    if (state === "complete") best = Math.min(best, losses[0]);
    const flattered = state === "pruned" && losses.length === 1 && losses[0] < best && best < Infinity;
    evidence.scored.push({ position, losses: flattered ? [best] : losses });
  }
  return evidence;
}
