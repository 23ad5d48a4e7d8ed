// CMA-ES (Hansen, "The CMA Evolution Strategy: A Tutorial", 2016) for the n ordered axes, with a categorical
// distribution for each other axis, as in CatCMA (Hamano et al., 2024). Vectors are [n] and triangles [n, n].

import type { Random } from "../../util/random.js";
import type { Point } from "../space/layout.js";
import { Axes, type Position } from "./encoding.js";
import { choleskyInPlace, dot, gaussian, pickWeighted, solveInPlace, sum, type Triangle, triangle } from "./numeric.js";
import { requireOneObjective, type Sampler, type SamplerInput, type Setup } from "./sampler.js";
import { spreadOut } from "./startup-trials.js";

const CHOICE_RATE = 0.4;
/** Outside these standard deviations the search has converged or is lost on a plateau, so it restarts. */
const SPREAD_LIMITS = [1e-8, 4];

interface Member {
  position: Position;
  loss: number;
}

/** The distributions that were learnt from `members` and all earlier generations. */
interface Generation {
  members: Member[];
  normal: CmaState;
  /** The probability of each choice, for each unordered axis. */
  chances: number[][];
}

export function cmaEsSampler(setup: Setup): Sampler {
  requireOneObjective("CmaEs", setup);
  return new CmaEs(setup);
}

/** The state is replayed from the history, in which every `startup` finished trials make one generation. */
class CmaEs implements Sampler {
  readonly startup: number;
  private readonly axes: Axes;
  /** The axes that the normal distribution covers. */
  private readonly ordered: number[];
  private readonly weights: number[];
  private readonly replayed: Generation[] = [];

  constructor(private readonly setup: Setup) {
    this.axes = new Axes(setup.space.layout);
    this.ordered = this.axes.all.flatMap(({ ordered }, at) => (ordered ? [at] : []));
    this.startup = 4 + Math.floor(3 * Math.log(Math.max(2, this.axes.all.length)));
    this.weights = parentWeights(this.startup);
  }

  propose(situation: SamplerInput): Point {
    const members = situation
      .samples()
      .filter(({ state }) => state !== "running")
      .map(({ point, losses }) => ({ position: this.axes.recall(point), loss: losses?.[0] ?? Number.MAX_VALUE }));
    const latest = this.replay(members);
    if (!latest) return spreadOut(this.axes, situation);
    const { random } = situation;
    const drawn = drawFrom(latest.normal, random);
    // Every discrete value keeps a minimum probability, so that none is ruled out for good.
    const margin = 0.3 / Math.max(2, this.axes.all.length);
    return this.axes.point(({ ordered, count }, at) => {
      if (!ordered) return random() < margin ? random() : (pickWeighted(latest.chances[at], random) + 0.5) / count;
      return drawn[this.ordered.indexOf(at)] + (random() < margin ? (random() < 0.5 ? -1 : 1) / count : 0);
    });
  }

  private replay(all: Member[]): Generation | undefined {
    const generations = Math.floor(all.length / this.startup);
    for (let index = 0; index < generations; index++) {
      const members = all.slice(index * this.startup, (index + 1) * this.startup);
      const same = ({ position, loss }: Member, at: number): boolean =>
        position === members[at].position && loss === members[at].loss;
      if (this.replayed[index]?.members.every(same)) continue;
      this.replayed.length = index;
      this.replayed.push(this.learn(this.replayed.at(-1), members, this.setup.randomFor("generation", index)));
    }
    return this.replayed[generations - 1];
  }

  private learn(before: Generation | undefined, members: Member[], random: Random): Generation {
    const parents = members.toSorted((a, b) => a.loss - b.loss).slice(0, this.weights.length);
    const chances = this.chancesAfter(before?.chances, parents);
    // An inactive axis is filled with a fresh sample, which on average leaves the distribution unchanged.
    const vectorOf = ({ position }: Member): Float64Array => {
      const filler = before && drawFrom(before.normal, random);
      return Float64Array.from(this.ordered, (at, slot) =>
        Number.isNaN(position[at]) ? (filler?.[slot] ?? 0.5) : position[at],
      );
    };
    if (!before || this.ordered.length === 0) {
      return { members, chances, normal: initialState(vectorOf(parents[0])) };
    }
    const normal = advance(before.normal, parents.map(vectorOf), this.weights);
    const spread = spreadOf(normal);
    if (spread > SPREAD_LIMITS[0] && spread < SPREAD_LIMITS[1]) return { members, chances, normal };
    return { members, chances: this.chancesAfter(undefined, []), normal: initialState(normal.mean.map(random)) };
  }

  private chancesAfter(before: number[][] | undefined, parents: Member[]): number[][] {
    return this.axes.all.map((axis, at) => {
      if (axis.ordered) return [];
      const votes = new Array<number>(axis.count).fill(0);
      parents.forEach(({ position }, rank) => {
        if (!Number.isNaN(position[at])) votes[axis.fromUnit(position[at])] += CHOICE_RATE * this.weights[rank];
      });
      const kept = 1 - sum(votes);
      return votes.map((vote, choice) => vote + kept * (before?.[at][choice] ?? 1 / axis.count));
    });
  }
}

const FIRST_STEP = 0.25;

/** The search distribution N(mean, sigma² · covariance), with its evolution paths `pSigma` and `pC`. */
export interface CmaState {
  mean: Float64Array;
  step: number;
  covariance: Triangle;
  /** The covariance's Cholesky factor, used in place of its square root (Krause, Arbonès and Igel, 2016). */
  factor: Triangle;
  stepPath: Float64Array;
  shapePath: Float64Array;
  generation: number;
}

export function initialState(mean: Float64Array): CmaState {
  const identity = triangle(mean.length, (row, column) => Number(row === column));
  const zero = new Float64Array(mean.length);
  return {
    mean,
    step: FIRST_STEP,
    covariance: identity,
    factor: identity,
    stepPath: zero,
    shapePath: zero,
    generation: 0,
  };
}

export function drawFrom({ mean, step, factor }: CmaState, random: Random): Float64Array {
  const noise = mean.map(() => gaussian(random));
  return mean.map((centre, at) => centre + step * dot(factor[at], noise));
}

/** The largest standard deviation along any axis. */
export function spreadOf({ step, covariance }: CmaState): number {
  return step * Math.sqrt(Math.max(...covariance.map((row, at) => row[at])));
}

/** The recombination weights of the better half of a generation, best first. They add up to 1. */
export function parentWeights(population: number): number[] {
  const raw = Array.from({ length: population >> 1 }, (_, rank) => Math.log((population + 1) / 2 / (rank + 1)));
  return raw.map((weight) => weight / sum(raw));
}

/** Updates the distribution by one generation, with the tutorial's equations, symbols and default rates. */
export function advance(state: CmaState, parents: readonly Float64Array[], weights: readonly number[]): CmaState {
  const n = state.mean.length;
  const mass = 1 / sum(weights.map((weight) => weight ** 2));
  const stepRate = (mass + 2) / (n + mass + 5);
  const damping = 1 + 2 * Math.max(0, Math.sqrt((mass - 1) / (n + 1)) - 1) + stepRate;
  const pathRate = (4 + mass / n) / (n + 4 + (2 * mass) / n);
  const rankOne = 2 / ((n + 1.3) ** 2 + mass);
  const rankMu = Math.min(1 - rankOne, (2 * (mass - 1.75 + 1 / mass)) / ((n + 2) ** 2 + mass));
  const expectedLength = Math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n));

  const moves = parents.map((parent) => moveTo(parent, state));
  const average = (term: (move: Float64Array) => number): number =>
    moves.reduce((total, move, rank) => total + weights[rank] * term(move), 0);
  const shift = state.mean.map((_, at) => average((move) => move[at]));
  const follow = (path: Float64Array, rate: number, towards: Float64Array, gain = 1): Float64Array =>
    path.map((old, at) => (1 - rate) * old + gain * Math.sqrt(rate * (2 - rate) * mass) * towards[at]);

  const generation = state.generation + 1;
  const stepPath = follow(state.stepPath, stepRate, solveInPlace(state.factor, shift.slice()));
  const pace = Math.sqrt(dot(stepPath, stepPath)) / expectedLength;
  const steady = pace / Math.sqrt(1 - (1 - stepRate) ** (2 * generation)) < 1.4 + 2 / (n + 1);
  const shapePath = follow(state.shapePath, pathRate, shift, Number(steady));
  const kept = 1 - rankOne - rankMu + (steady ? 0 : rankOne * pathRate * (2 - pathRate));
  const covariance = triangle(
    n,
    (row, column) =>
      kept * state.covariance[row][column] +
      rankOne * shapePath[row] * shapePath[column] +
      rankMu * average((move) => move[row] * move[column]),
  );
  return {
    mean: state.mean.map((centre, at) => centre + state.step * shift[at]),
    step: state.step * Math.exp(Math.min(1, (stepRate / damping) * (pace - 1))),
    covariance,
    factor: choleskyInPlace(covariance.map((row) => row.slice())),
    stepPath,
    shapePath,
    generation,
  };
}

/**
 * The step from the mean to a parent, in units of sigma. Its length is capped, because the parent may have been rounded
 * or sampled from another distribution (Hansen, 2011).
 */
function moveTo(parent: Float64Array, { mean, step, factor }: CmaState): Float64Array {
  const move = parent.map((unit, at) => (unit - mean[at]) / step);
  const whitened = solveInPlace(factor, move.slice());
  const longest = Math.sqrt(mean.length) + (2 * mean.length) / (mean.length + 2);
  const shrink = Math.min(1, longest / Math.sqrt(dot(whitened, whitened)));
  return move.map((length) => shrink * length);
}
