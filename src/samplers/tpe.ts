import type { Random } from "../common/random.js";
import type { Point } from "../space/layout.js";
import { Axes, type Position } from "./axes.js";
import { bestFirst } from "./dominance.js";
import { type Evidence, evidenceOf } from "./evidence.js";
import { highest, pickWeighted, sum, thinned } from "./numeric.js";
import { spreadOut } from "./opening.js";
import { type Bandwidth, bandwidthsOf, drawNear, Parzen } from "./parzen.js";
import type { Sampler, Setup, Situation } from "./sampler.js";
import { Surrogate } from "./surrogate.js";

const STARTUP = 8;
const GOOD_SHARE = 0.15;
const MOST_GOOD = 25;
const CANDIDATES = 48;
const PROBES = 16;
/** The chance that a candidate takes an axis from a second good trial. */
const CROSSOVER = 0.15;
/** How many trials each model looks at, so that the cost levels off. */
const DENSITY_CAPACITY = 100;
const SURROGATE_CAPACITY = 72;
/** For a branch that the good trials say nothing about. */
const WIDE: Bandwidth = { width: 0.15, leak: 0.2 };

/**
 * The tree-structured Parzen estimator (Bergstra et al., 2011), with joint kernels (Falkner, Klein and Hutter, 2018):
 * candidates are drawn near the good trials, and ranked by their density among those over that among the rest.
 * Densities know only the order of the losses. So with one objective the last word goes to a small Gaussian process,
 * which knows their sizes: it picks among the better half of the candidates and some one-step changes to the best trial.
 */
export function tpeSampler({ space, objectives }: Setup): Sampler {
  const axes = new Axes(space.layout);
  const surrogate = new Surrogate(axes, SURROGATE_CAPACITY);
  return {
    startup: STARTUP,
    propose(situation) {
      const { count, tried, random } = situation;
      const evidence = evidenceOf(situation.samples(), axes);
      if (count < STARTUP || evidence.scored.length < 2) return spreadOut(axes, situation);
      const model = new DensityRatio(axes, evidence, objectives);
      const candidates = rankedCandidates(model, situation);
      if (objectives > 1) return candidates[0] ?? model.draw(random);
      const probes = Array.from({ length: PROBES }, () => probe(model.good[0], axes, random));
      const finalists = [...candidates.slice(0, Math.ceil(candidates.length / 2)), ...probes];
      const improvement = surrogate.improvement(evidence);
      return highest(finalists, (point) => (tried.has(point) ? -Infinity : improvement(axes.position(point))));
    },
  };
}

function rankedCandidates(model: DensityRatio, { tried, random }: Situation): Point[] {
  return Array.from({ length: CANDIDATES }, () => model.draw(random))
    .filter((point) => !tried.has(point))
    .map((point) => ({ point, score: model.logRatio(point) }))
    .sort((a, b) => b.score - a.score)
    .map(({ point }) => point);
}

/** `from` with one axis drawn afresh. That can open a branch which the densities have written off. */
function probe(from: Position, axes: Axes, random: Random): Point {
  const active = [...from.keys()].filter((at) => !Number.isNaN(from[at]));
  const moved = active[Math.floor(random() * active.length)];
  return axes.point((_, at) => (at === moved || Number.isNaN(from[at]) ? random() : from[at]));
}

/** The paper's l(x) and g(x). Failed trials count among the rest, and so do running ones, which keeps jobs apart. */
class DensityRatio {
  /** Best first. */
  readonly good: Position[];
  private readonly ranked: Position[];
  private readonly weights: number[];
  private readonly bandwidths: Bandwidth[];
  private readonly amongGood: Parzen;
  private readonly amongRest: Parzen;

  constructor(
    private readonly axes: Axes,
    { scored, failed, running }: Evidence,
    objectives: number,
  ) {
    const losses = scored.map((trial) => trial.losses);
    this.ranked = bestFirst(losses, DENSITY_CAPACITY).map((index) => scored[index].position);
    this.good = this.ranked.slice(0, Math.min(MOST_GOOD, Math.ceil(GOOD_SHARE * scored.length)));
    this.weights = this.good.map((_, rank) => (objectives > 1 ? 1 : 1 / (rank + 1)));
    this.bandwidths = bandwidthsOf(axes.all, this.good, scored.length);
    const isGood = new Set(this.good);
    const others = scored.map(({ position }) => position).filter((position) => !isGood.has(position));
    const rest = [
      ...thinned(others, DENSITY_CAPACITY),
      ...failed.slice(-DENSITY_CAPACITY / 2),
      ...running.slice(-DENSITY_CAPACITY / 2),
    ];
    const meanWeight = sum(this.weights) / this.good.length;
    this.amongGood = new Parzen(axes.all, this.bandwidths, this.good, this.weights, meanWeight);
    this.amongRest = new Parzen(axes.all, this.bandwidths, rest, new Array(rest.length).fill(1), 1);
  }

  logRatio(point: Point): number {
    const position = this.axes.position(point);
    return this.amongGood.logDensity(position) - this.amongRest.logDensity(position);
  }

  /** Near a good trial, at a scale that varies from draw to draw, because no one bandwidth suits every objective. */
  draw(random: Random): Point {
    const pickGood = (): Position => this.good[pickWeighted(this.weights, random)];
    const centre = pickGood();
    const zoom = Math.exp(2 * random() - 1.3);
    let donor: Position | undefined;
    return this.axes.point((axis, at) => {
      if (Number.isNaN(centre[at])) {
        // The draw has left its centre's branch: go on from one of the better trials in the new one.
        if (!donor || Number.isNaN(donor[at]))
          donor = this.ranked.find((to) => !Number.isNaN(to[at]) && random() < 0.5);
        return donor ? drawNear(donor[at], axis, WIDE, random) : random();
      }
      const unit = random() < CROSSOVER ? pickGood()[at] : centre[at];
      const { width, leak } = this.bandwidths[at];
      return drawNear(Number.isNaN(unit) ? centre[at] : unit, axis, { width: width * zoom, leak }, random);
    });
  }
}
