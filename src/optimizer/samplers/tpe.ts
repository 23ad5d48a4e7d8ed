// The "TPE" sampler, which is TPE with a Gaussian process on top. The tree-structured Parzen estimator (Bergstra et
// al., 2011), with multivariate kernels (Falkner, Klein and Hutter, 2018), draws candidates near the good trials and
// ranks them by the density ratio l(x) / g(x). That uses only the order of the losses, not their sizes. So with one
// objective, a Gaussian process makes the final choice by expected improvement (Jones, Schonlau and Welch, 1998), among
// the better half of the candidates and some one-axis mutations of the best trial. With several objectives, TPE alone
// chooses.

import type { Random } from "../../util/random.js";
import type { Point } from "../space/layout.js";
import { Axes, type Axis, type Position } from "./encoding.js";
import { Surrogate } from "./gaussian-process.js";
import { gaussian, highest, pickWeighted, subsample, sum } from "./numeric.js";
import { bestFirst } from "./pareto.js";
import {
  type Observations,
  observationsOf,
  type Sampler,
  type SamplerInput,
  type SamplerSetup,
  startupPoint,
} from "./sampler.js";

const STARTUP = 8;
const GOOD_SHARE = 0.15;
const MAX_GOOD = 25;
const CANDIDATES = 48;
const MUTATIONS = 16;
/** The probability that a candidate takes an axis's value from a second good trial. */
const CROSSOVER = 0.15;
/** Each model uses about this many trials at most, which bounds the cost of a suggestion. */
const DENSITY_CAPACITY = 100;
const SURROGATE_CAPACITY = 72;
/** The bandwidth for an axis that is inactive in the good trial that a draw starts from. */
const WIDE: Bandwidth = { width: 0.15, uniformShare: 0.2 };

export function tpeSampler({ space, objectives }: SamplerSetup): Sampler {
  const axes = new Axes(space.layout);
  const surrogate = new Surrogate(axes, SURROGATE_CAPACITY);
  return {
    startup: STARTUP,
    propose(input) {
      const { count, tried, random } = input;
      const observations = observationsOf(input.samples(), axes);
      if (count < STARTUP || observations.scored.length < 2) return startupPoint(axes, input);
      const model = new DensityRatio(axes, observations, objectives);
      const candidates = rankedCandidates(model, input);
      if (objectives > 1) return candidates[0] ?? model.draw(random);
      const mutations = Array.from({ length: MUTATIONS }, () => mutateOneAxis(model.good[0], axes, random));
      const finalists = [...candidates.slice(0, Math.ceil(candidates.length / 2)), ...mutations];
      const improvement = surrogate.improvement(observations);
      return highest(finalists, (point) => (tried.has(point) ? -Infinity : improvement(axes.position(point))));
    },
  };
}

function rankedCandidates(model: DensityRatio, { tried, random }: SamplerInput): Point[] {
  return Array.from({ length: CANDIDATES }, () => model.draw(random))
    .filter((point) => !tried.has(point))
    .map((point) => ({ point, score: model.logRatio(point) }))
    .sort((a, b) => b.score - a.score)
    .map(({ point }) => point);
}

/** Resamples one axis of `from`. That can reach a branch to which the densities give almost no weight. */
function mutateOneAxis(from: Position, axes: Axes, random: Random): Point {
  const active = [...from.keys()].filter((at) => !Number.isNaN(from[at]));
  const moved = active[Math.floor(random() * active.length)];
  return axes.point((_, at) => (at === moved || Number.isNaN(from[at]) ? random() : from[at]));
}

/** TPE's densities l(x) and g(x). Failed and running trials count in g(x), which keeps parallel trials apart. */
class DensityRatio {
  /** The positions of the good trials, best first. */
  readonly good: Position[];
  private readonly ranked: Position[];
  private readonly weights: number[];
  private readonly bandwidths: Bandwidth[];
  private readonly amongGood: Parzen;
  private readonly amongRest: Parzen;

  constructor(
    private readonly axes: Axes,
    { scored, failed, running }: Observations,
    objectives: number,
  ) {
    const losses = scored.map((trial) => trial.losses);
    this.ranked = bestFirst(losses, DENSITY_CAPACITY).map((index) => scored[index].position);
    this.good = this.ranked.slice(0, Math.min(MAX_GOOD, Math.ceil(GOOD_SHARE * scored.length)));
    this.weights = this.good.map((_, rank) => (objectives > 1 ? 1 : 1 / (rank + 1)));
    this.bandwidths = bandwidthsOf(axes.all, this.good, scored.length);
    const isGood = new Set(this.good);
    const others = scored.map(({ position }) => position).filter((position) => !isGood.has(position));
    const unscored = [failed, running].flatMap((positions) => positions.slice(-DENSITY_CAPACITY / 2));
    const rest = [...subsample(others, DENSITY_CAPACITY), ...unscored];
    const meanWeight = sum(this.weights) / this.good.length;
    this.amongGood = new Parzen(axes.all, this.bandwidths, this.good, this.weights, meanWeight);
    this.amongRest = new Parzen(axes.all, this.bandwidths, rest, new Array(rest.length).fill(1), 1);
  }

  logRatio(point: Point): number {
    const position = this.axes.position(point);
    return this.amongGood.logDensity(position) - this.amongRest.logDensity(position);
  }

  /** Draws a point near a good trial. The scale varies between draws, as no one bandwidth suits every objective. */
  draw(random: Random): Point {
    const pickGood = (): Position => this.good[pickWeighted(this.weights, random)];
    const centre = pickGood();
    const scale = Math.exp(2 * random() - 1.3);
    let donor: Position | undefined;
    return this.axes.point((axis, at) => {
      if (Number.isNaN(centre[at])) {
        // The draw has entered a branch that its centre lacks, so it continues from a good trial in that branch.
        if (!donor || Number.isNaN(donor[at]))
          donor = this.ranked.find((to) => !Number.isNaN(to[at]) && random() < 0.5);
        return donor ? drawNear(donor[at], axis, WIDE, random) : random();
      }
      const unit = random() < CROSSOVER ? pickGood()[at] : centre[at];
      const { width, uniformShare } = this.bandwidths[at];
      return drawNear(Number.isNaN(unit) ? centre[at] : unit, axis, { width: width * scale, uniformShare }, random);
    });
  }
}

/** The shape of a kernel along one axis. */
export interface Bandwidth {
  /** The standard deviation of the normal kernel on an ordered axis. */
  width: number;
  /** The share of the kernel that is spread evenly over the axis. */
  uniformShare: number;
}

/**
 * Widths follow the spread of the `good` trials, shrunk towards a prior width that narrows as `trials` grows. Uniform
 * shares fall with the number of active axes, so that a draw changes about as many choices in any space.
 */
function bandwidthsOf(axes: readonly Axis[], good: readonly Position[], trials: number): Bandwidth[] {
  const active = good[0].filter((unit) => !Number.isNaN(unit)).length;
  const prior = 0.2 * Math.sqrt(Math.min(1, 10 / trials));
  return axes.map(({ ordered, listed, count }, at) => {
    if (!ordered) return { width: 0, uniformShare: Math.min(0.5, 2 / active) };
    const units = good.map((position) => position[at]).filter((unit) => !Number.isNaN(unit));
    const mean = sum(units) / units.length;
    const variance = (sum(units.map((unit) => (unit - mean) ** 2)) / 2 + 2 * prior ** 2) / (units.length + 2);
    return {
      width: Math.max(Math.sqrt(variance), 0.5 / count),
      uniformShare: Math.min(0.2, (listed ? 1 : 0.3) / active),
    };
  });
}

/** A mixture of a uniform prior and one product kernel per trial. A kernel is flat where its trial has no value. */
export class Parzen {
  constructor(
    private readonly axes: readonly Axis[],
    private readonly bandwidths: readonly Bandwidth[],
    private readonly centres: readonly Position[],
    private readonly weights: readonly number[],
    private readonly priorWeight: number,
  ) {}

  /** The log density relative to the uniform one, so that branches with different numbers of parameters compare. */
  logDensity(position: Position): number {
    const logs = this.centres.map((centre, index) => Math.log(this.weights[index]) + this.logKernel(position, centre));
    logs.push(Math.log(this.priorWeight));
    const top = Math.max(...logs);
    return top + Math.log(sum(logs.map((log) => Math.exp(log - top))));
  }

  private logKernel(position: Position, centre: Position): number {
    let log = 0;
    let product = 1;
    for (let at = 0; at < position.length; at++) {
      const gap = position[at] - centre[at];
      if (Number.isNaN(gap)) continue;
      const { ordered, count } = this.axes[at];
      const { width, uniformShare } = this.bandwidths[at];
      const peak = ordered
        ? Math.exp(-0.5 * (gap / width) ** 2) / (Math.sqrt(2 * Math.PI) * width)
        : Number(gap === 0) * count;
      product *= uniformShare + (1 - uniformShare) * peak;
      // Taking the logarithm only near overflow or underflow is much cheaper than taking one for each axis.
      if (product < 1e-100 || product > 1e100) {
        log += Math.log(product);
        product = 1;
      }
    }
    return log + Math.log(product);
  }
}

/** Draws a value from the kernel at `centre`. */
function drawNear(centre: number, { ordered }: Axis, { width, uniformShare }: Bandwidth, random: Random): number {
  if (random() < uniformShare) return random();
  if (!ordered) return centre;
  const unit = centre + width * gaussian(random);
  // Most draws beyond a bound are reflected. The rest get clamped, because the best value is often at the bound.
  return random() < 0.3 ? unit : 1 - Math.abs(1 - Math.abs(unit));
}
