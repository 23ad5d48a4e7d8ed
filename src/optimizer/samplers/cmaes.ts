// CMA-ES (Hansen, "The CMA Evolution Strategy: A Tutorial", 2016) for the n ordered axes, with a categorical
// distribution for each other axis, as in CatCMA (Hamano et al., 2024). Vectors are [n] and triangles [n, n].

import type { Random } from "../../util/random.js";
import type { Point } from "../space/layout.js";
import { Axes, type Position } from "./encoding.js";
import { choleskyInPlace, dot, gaussian, pickWeighted, solveInPlace, sum, type Triangle, triangle } from "./numeric.js";
import { requireOneObjective, type Sampler, type SamplerInput, type SamplerSetup, startupPoint } from "./sampler.js";

const CATEGORICAL_LEARNING_RATE = 0.4;
/** Outside these standard deviations the search has converged or is lost on a plateau, so it restarts. */
const DEVIATION_LIMITS = [1e-8, 4];

interface Member {
  position: Position;
  loss: number;
}

/** The distributions that were learnt from `members` and all earlier generations. */
interface Generation {
  members: Member[];
  normal: CmaState;
  /** The probability of each choice, for each unordered axis. */
  probabilities: number[][];
}

/** The state is replayed from the history, in which every `startup` finished trials make one generation. */
export class CmaEsSampler implements Sampler {
  readonly startup: number;
  private readonly axes: Axes;
  /** The axes that the normal distribution covers. */
  private readonly ordered: number[];
  private readonly weights: number[];
  private readonly replayed: Generation[] = [];

  constructor(private readonly setup: SamplerSetup) {
    requireOneObjective("CmaEs", setup);
    this.axes = new Axes(setup.space.layout);
    this.ordered = this.axes.all.flatMap(({ ordered }, at) => (ordered ? [at] : []));
    this.startup = 4 + Math.floor(3 * Math.log(Math.max(2, this.axes.all.length)));
    this.weights = parentWeights(this.startup);
  }

  propose(input: SamplerInput): Point {
    const members = input
      .samples()
      .filter(({ state }) => state !== "running")
      .map(({ point, losses }) => ({
        position: this.axes.cachedPosition(point),
        loss: losses?.[0] ?? Number.MAX_VALUE,
      }));
    const latest = this.replay(members);
    if (!latest) return startupPoint(this.axes, input);
    const { random } = input;
    const drawn = drawFrom(latest.normal, random);
    // Every discrete value keeps a minimum probability, so that none is ruled out for good.
    const margin = 0.3 / Math.max(2, this.axes.all.length);
    return this.axes.point(({ ordered, count }, at) => {
      if (!ordered)
        return random() < margin ? random() : (pickWeighted(latest.probabilities[at], random) + 0.5) / count;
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
    const probabilities = this.updateProbabilities(before?.probabilities, parents);
    // An inactive axis is filled with a fresh sample, which on average leaves the distribution unchanged.
    const vectorOf = ({ position }: Member): Float64Array => {
      const filler = before && drawFrom(before.normal, random);
      return Float64Array.from(this.ordered, (at, slot) =>
        Number.isNaN(position[at]) ? (filler?.[slot] ?? 0.5) : position[at],
      );
    };
    if (!before || this.ordered.length === 0) {
      return { members, probabilities, normal: initialState(vectorOf(parents[0])) };
    }
    const normal = updateState(before.normal, parents.map(vectorOf), this.weights);
    const deviation = maxDeviation(normal);
    if (deviation > DEVIATION_LIMITS[0] && deviation < DEVIATION_LIMITS[1]) return { members, probabilities, normal };
    return {
      members,
      probabilities: this.updateProbabilities(undefined, []),
      normal: initialState(normal.mean.map(random)),
    };
  }

  private updateProbabilities(before: number[][] | undefined, parents: Member[]): number[][] {
    return this.axes.all.map((axis, at) => {
      if (axis.ordered) return [];
      const votes = new Array<number>(axis.count).fill(0);
      parents.forEach(({ position }, rank) => {
        if (!Number.isNaN(position[at]))
          votes[axis.fromUnit(position[at])] += CATEGORICAL_LEARNING_RATE * this.weights[rank];
      });
      const kept = 1 - sum(votes);
      return votes.map((vote, choice) => vote + kept * (before?.[at][choice] ?? 1 / axis.count));
    });
  }
}

/** The initial step size. */
const SIGMA_0 = 0.25;

/** The search distribution N(mean, sigma² · covariance), with its evolution paths `pSigma` and `pC`. */
interface CmaState {
  mean: Float64Array;
  sigma: number;
  covariance: Triangle;
  /** The covariance's Cholesky factor, used in place of its square root (Krause, Arbonès and Igel, 2016). */
  factor: Triangle;
  pSigma: Float64Array;
  pC: Float64Array;
  generation: number;
}

function initialState(mean: Float64Array): CmaState {
  const identity = triangle(mean.length, (row, column) => Number(row === column));
  const zero = new Float64Array(mean.length);
  return { mean, sigma: SIGMA_0, covariance: identity, factor: identity, pSigma: zero, pC: zero, generation: 0 };
}

function drawFrom({ mean, sigma, factor }: CmaState, random: Random): Float64Array {
  const noise = mean.map(() => gaussian(random));
  return mean.map((centre, at) => centre + sigma * dot(factor[at], noise));
}

/** The largest standard deviation along any axis. */
function maxDeviation({ sigma, covariance }: CmaState): number {
  return sigma * Math.sqrt(Math.max(...covariance.map((row, at) => row[at])));
}

/** The recombination weights of the better half of a generation, best first. They add up to 1. */
function parentWeights(population: number): number[] {
  const raw = Array.from({ length: population >> 1 }, (_, rank) => Math.log((population + 1) / 2 / (rank + 1)));
  return raw.map((weight) => weight / sum(raw));
}

/** Updates the distribution by one generation, with the tutorial's equations, symbols and default rates. */
function updateState(state: CmaState, parents: readonly Float64Array[], weights: readonly number[]): CmaState {
  const n = state.mean.length;
  const muEff = 1 / sum(weights.map((weight) => weight ** 2));
  const cSigma = (muEff + 2) / (n + muEff + 5);
  const dSigma = 1 + 2 * Math.max(0, Math.sqrt((muEff - 1) / (n + 1)) - 1) + cSigma;
  const cC = (4 + muEff / n) / (n + 4 + (2 * muEff) / n);
  const c1 = 2 / ((n + 1.3) ** 2 + muEff);
  const cMu = Math.min(1 - c1, (2 * (muEff - 1.75 + 1 / muEff)) / ((n + 2) ** 2 + muEff));
  const expectedLength = Math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n));

  const steps = parents.map((parent) => stepTo(parent, state));
  const average = (term: (step: Float64Array) => number): number =>
    steps.reduce((total, step, rank) => total + weights[rank] * term(step), 0);
  const shift = state.mean.map((_, at) => average((step) => step[at]));
  const updatePath = (path: Float64Array, rate: number, towards: Float64Array, gain = 1): Float64Array =>
    path.map((old, at) => (1 - rate) * old + gain * Math.sqrt(rate * (2 - rate) * muEff) * towards[at]);

  const generation = state.generation + 1;
  const pSigma = updatePath(state.pSigma, cSigma, solveInPlace(state.factor, shift.slice()));
  const relativeLength = Math.sqrt(dot(pSigma, pSigma)) / expectedLength;
  const hSigma = relativeLength / Math.sqrt(1 - (1 - cSigma) ** (2 * generation)) < 1.4 + 2 / (n + 1);
  const pC = updatePath(state.pC, cC, shift, Number(hSigma));
  const kept = 1 - c1 - cMu + (hSigma ? 0 : c1 * cC * (2 - cC));
  const covariance = triangle(
    n,
    (row, column) =>
      kept * state.covariance[row][column] +
      c1 * pC[row] * pC[column] +
      cMu * average((step) => step[row] * step[column]),
  );
  const mean = state.mean.map((centre, at) => centre + state.sigma * shift[at]);
  const sigma = state.sigma * Math.exp(Math.min(1, (cSigma / dSigma) * (relativeLength - 1)));
  const factor = choleskyInPlace(covariance.map((row) => row.slice()));
  return { mean, sigma, covariance, factor, pSigma, pC, generation };
}

/**
 * The step from the mean to a parent, in units of sigma. Its length is capped, because the parent may have been rounded
 * or sampled from another distribution (Hansen, 2011).
 */
function stepTo(parent: Float64Array, { mean, sigma, factor }: CmaState): Float64Array {
  const step = parent.map((unit, at) => (unit - mean[at]) / sigma);
  const whitened = solveInPlace(factor, step.slice());
  const longest = Math.sqrt(mean.length) + (2 * mean.length) / (mean.length + 2);
  const shrink = Math.min(1, longest / Math.sqrt(dot(whitened, whitened)));
  return step.map((length) => shrink * length);
}
