// Bayesian optimization with a Gaussian process (Jones, Schonlau and Welch, 1998). The sampler proposes the untried
// point of highest expected improvement that stochastic hill climbing finds.

import type { Random } from "../../util/random.js";
import type { Point } from "../space/layout.js";
import { Axes, type Position } from "./encoding.js";
import { Surrogate } from "./gaussian-process.js";
import { gaussian, highest } from "./numeric.js";
import { observationsOf, requireOneObjective, type Sampler, type SamplerSetup, startupPoint } from "./sampler.js";

const STARTUP = 8;
const CAPACITY = 150;
const RANDOM_STARTS = 64;
const CLIMBS_FROM_TRIALS = 2;
const CLIMB_STEPS = 60;

interface Candidate {
  point: Point;
  position: Position;
  score: number;
}

export function gpSampler(setup: SamplerSetup): Sampler {
  requireOneObjective("GPS", setup);
  const axes = new Axes(setup.space.layout);
  const surrogate = new Surrogate(axes, CAPACITY);
  return {
    startup: STARTUP,
    propose(input) {
      const { count, tried, random } = input;
      const observations = observationsOf(input.samples(), axes);
      if (count < STARTUP || observations.scored.length < 2) return startupPoint(axes, input);
      const improvement = surrogate.improvement(observations);
      const rate = (point: Point): Candidate => {
        const position = axes.position(point);
        return { point, position, score: tried.has(point) ? -Infinity : improvement(position) };
      };
      const climb = (start: Position): Candidate => {
        let top = rate(neighbour(start, axes, random));
        for (let step = 0; step < CLIMB_STEPS; step++) {
          const next = rate(neighbour(step < CLIMB_STEPS / 4 ? start : top.position, axes, random));
          if (next.score > top.score) top = next;
        }
        return top;
      };
      const randomStarts = Array.from({ length: RANDOM_STARTS }, () => rate(axes.point(random)));
      const bestTrials = observations.scored.toSorted((a, b) => a.losses[0] - b.losses[0]).slice(0, CLIMBS_FROM_TRIALS);
      const bestRandom = highest(randomStarts, ({ score }) => score);
      const optima = [bestRandom, ...bestTrials].map(({ position }) => climb(position));
      return highest([bestRandom, ...optima], ({ score }) => score).point;
    },
  };
}

/** A random neighbour that differs in about two axes, by a log-uniformly distributed distance. */
function neighbour(from: Position, axes: Axes, random: Random): Point {
  const chance = 2 / Math.max(3, from.filter((unit) => !Number.isNaN(unit)).length);
  const stepSize = 0.3 * 0.02 ** random();
  return axes.point(({ ordered, count }, at) => {
    if (Number.isNaN(from[at])) return random();
    if (random() > chance) return from[at];
    return ordered ? from[at] + Math.max(stepSize, 1 / count) * gaussian(random) : random();
  });
}
