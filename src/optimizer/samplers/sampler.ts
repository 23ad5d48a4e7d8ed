import { InputError } from "../../util/errors.js";
import type { Random } from "../../util/random.js";
import type { Point } from "../space/layout.js";
import type { Space } from "../space/space.js";
import type { TrialState } from "../storage/storage.js";
import type { Axes, Position } from "./encoding.js";

/** A trial as samplers see it. */
export interface Sample {
  /** NaN also where an edited space no longer has the trial's value. */
  point: Point;
  state: TrialState;
  /** Finite, and lower is better. Null while running and after a failure. */
  losses: number[] | null;
}

export interface Setup {
  space: Space;
  objectives: number;
  /** A stream that depends only on the study's seed and `labels`. */
  randomFor(...labels: (string | number)[]): Random;
}

export interface SamplerInput {
  /** The number of trials so far. */
  count: number;
  samples(): Sample[];
  /** The same object for as long as the history only grows. */
  tried: { has(point: Point): boolean };
  /** This suggestion's own stream. */
  random: Random;
}

export interface Sampler {
  /** Before this many trials `propose` must not look at states or losses; Infinity if it never does. */
  startup: number;
  /** A pure function of the setup and the situation. A point that was tried is swapped for an untried one near it. */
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

/** The history on the unit cube, each list oldest first. */
export interface Evidence {
  scored: Scored[];
  failed: Position[];
  running: Position[];
}

/** Leaves out trials that say nothing about this space, and keeps a pruned trial's estimate from taking the lead. */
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
