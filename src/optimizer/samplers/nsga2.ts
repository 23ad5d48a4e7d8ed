// NSGA-II (Deb et al., 2002) in its steady-state form, which never waits for a generation to end. The population is the
// best trials so far by front and crowding distance, and each trial is one child of two tournament winners.

import type { Random } from "../../util/random.js";
import { Axes, type Axis } from "./encoding.js";
import { bestFirst } from "./pareto.js";
import { observationsOf, type Sampler, type SamplerSetup, startupPoint } from "./sampler.js";

/** The population is small because trials are expensive. */
const POPULATION = 16;
/** A higher distribution index keeps a child nearer to its parent. Low values suit a search of few generations. */
const CROSSOVER_INDEX = 5;
const MUTATION_INDEX = 10;
const ATTEMPTS = 16;

export function nsga2Sampler({ space }: SamplerSetup): Sampler {
  const axes = new Axes(space.layout);
  return {
    startup: POPULATION,
    propose(input) {
      const { count, tried, random } = input;
      const { scored } = observationsOf(input.samples(), axes);
      if (count < POPULATION || scored.length < 2) return startupPoint(axes, input);
      const losses = scored.map((trial) => trial.losses);
      const population = bestFirst(losses, POPULATION).map((index) => scored[index].position);
      const tournament = (): Float64Array => population[Math.floor(Math.min(random(), random()) * population.length)];
      for (let attempt = 1; ; attempt++) {
        const [mother, father] = [tournament(), tournament()];
        const rate = 1 / Math.max(2, mother.filter((unit) => !Number.isNaN(unit)).length);
        const child = axes.point((axis, at) => {
          const gene = crossed(axis, mother[at], father[at], random);
          return random() < rate ? mutated(axis, gene, random) : gene;
        });
        if (!tried.has(child) || attempt === ATTEMPTS) return child;
      }
    },
  };
}

/** Choices use uniform crossover, and numbers use simulated binary crossover (Deb and Agrawal, 1995). */
function crossed({ ordered }: Axis, mother: number, father: number, random: Random): number {
  const [near, far] = random() < 0.5 ? [mother, father] : [father, mother];
  if (Number.isNaN(near)) return Number.isNaN(far) ? random() : far;
  if (!ordered || Number.isNaN(far)) return near;
  const draw = random();
  const spread = (draw < 0.5 ? 2 * draw : 1 / (2 - 2 * draw)) ** (1 / (CROSSOVER_INDEX + 1));
  return (near + far + spread * (near - far)) / 2;
}

/** A range uses polynomial mutation, by at least one step. A list is sampled afresh. */
function mutated({ ordered, listed, count }: Axis, gene: number, random: Random): number {
  if (listed || !ordered) return random();
  const size = Math.max(1 - random() ** (1 / (MUTATION_INDEX + 1)), 1 / count);
  return gene + (random() < 0.5 ? size : -size);
}
