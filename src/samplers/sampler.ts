import { InputError } from "../common/errors.js";
import type { Random } from "../common/random.js";
import type { Point } from "../space/layout.js";
import type { Space } from "../space/space.js";
import type { TrialState } from "../store/store.js";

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

export interface Situation {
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
  propose(situation: Situation): Point;
}

export type SamplerFactory = (setup: Setup) => Sampler;

export function requireOneObjective(name: string, { objectives }: Setup): void {
  if (objectives > 1) throw new InputError(`${name} searches one objective, not ${objectives}. Use TPE or NSGAII.`);
}
