import type { Random } from "../common/random.js";
import { choleskyInPlace, dot, gaussian, solveInPlace, sum, type Triangle, triangle } from "./numeric.js";

const FIRST_STEP = 0.25;

/** The search distribution N(mean, step² · covariance) in n dimensions. Vectors are [n]; triangles [n, n]. */
export interface CmaState {
  mean: Float64Array;
  step: number;
  covariance: Triangle;
  /** The Cholesky factor, which stands in for the square root (Krause, Arbonès and Igel, 2016). */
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

/** The widest standard deviation along an axis. */
export function spreadOf({ step, covariance }: CmaState): number {
  return step * Math.sqrt(Math.max(...covariance.map((row, at) => row[at])));
}

/** Weights of the better half of a generation, best first. They add up to 1. */
export function parentWeights(population: number): number[] {
  const raw = Array.from({ length: population >> 1 }, (_, rank) => Math.log((population + 1) / 2 / (rank + 1)));
  return raw.map((weight) => weight / sum(raw));
}

/** One generation, with the equations and default rates of Hansen's "The CMA Evolution Strategy: A Tutorial" (2016). */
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

/** In units of the step. A point that was rounded, or never drawn from here, is pulled in (Hansen, 2011). */
function moveTo(parent: Float64Array, { mean, step, factor }: CmaState): Float64Array {
  const move = parent.map((unit, at) => (unit - mean[at]) / step);
  const whitened = solveInPlace(factor, move.slice());
  const longest = Math.sqrt(mean.length) + (2 * mean.length) / (mean.length + 2);
  const shrink = Math.min(1, longest / Math.sqrt(dot(whitened, whitened)));
  return move.map((length) => shrink * length);
}
