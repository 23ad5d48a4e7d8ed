// The Gaussian process's Matérn 5/2 kernel with automatic relevance determination, and its fit to the trials.
import type { Axis, Position } from "./encoding.js";
import { choleskyInPlace, dot, solveInPlace, type Triangle, triangle } from "./numeric.js";

const FIT_STEPS = 12;
const MIN_NOISE = 1e-6;
/** The priors are log-normal. `relevance` is divided among the axes, and the variances are of the logarithms. */
const PRIOR = { relevance: 8, relevanceVariance: 1.5, logNoise: -6, noiseVariance: 6 };

/** A Matérn 5/2 kernel of unit variance, with a relevance (1 / length²) for each axis. */
export interface Kernel {
  relevances: Float64Array;
  noise: number;
}

/** Measures the distance between positions, in a form that keeps the kernel positive definite. */
export class KernelDistance {
  /** The squared distance along axis d is slopes[d] · gap² + jumps[d] when the two differ. */
  private readonly slopes: Float64Array;
  private readonly jumps: Float64Array;

  constructor(readonly axes: readonly Axis[]) {
    this.slopes = Float64Array.from(axes, ({ ordered, listed }) => (ordered ? (listed ? 1 : 3) : 0));
    // The order of a list of numbers may mean little, so even neighbouring values are some distance apart.
    this.jumps = Float64Array.from(axes, ({ ordered, listed }) => (ordered ? (listed ? 0.03 : 0) : 0.3));
  }

  /** Replaces NaN: an inactive number goes to the middle of its axis, and an inactive choice becomes a new one. */
  imputed(position: Position): Position {
    return position.map((unit, at) => (Number.isNaN(unit) ? (this.axes[at].ordered ? 0.5 : -1) : unit));
  }

  along(a: Position, b: Position, at: number): number {
    const gap = a[at] - b[at];
    return this.slopes[at] * gap * gap + Number(gap !== 0) * this.jumps[at];
  }

  /** The weighted distance times √5, which is the argument of `matern`. */
  between(a: Position, b: Position, relevances: Float64Array): number {
    let total = 0;
    for (let at = 0; at < a.length; at++) total += relevances[at] * this.along(a, b, at);
    return Math.sqrt(5 * total);
  }
}

export function matern(distance: number): number {
  return (1 + distance + (distance * distance) / 3) * Math.exp(-distance);
}

/**
 * Finds the most probable kernel for `targets` [n] at imputed `positions`, by Rprop (Riedmiller and Braun, 1993) on the
 * logs of its parameters. Prior length scales grow with the dimension (Hvarfner, Hellsten and Nardi, 2024).
 */
export function fitKernel(metric: KernelDistance, positions: readonly Position[], targets: Float64Array): Kernel {
  const size = metric.axes.length;
  const prior = Float64Array.from({ length: size + 1 }, (_, at) =>
    at < size ? Math.log(PRIOR.relevance / size) : PRIOR.logNoise,
  );
  const logs = prior.slice();
  const stepSizes = prior.map(() => 0.5);
  const lastSigns = prior.map(() => 0);
  const kernel = (): Kernel => ({
    relevances: logs.slice(0, size).map(Math.exp),
    noise: MIN_NOISE + Math.exp(logs[size]),
  });
  for (let step = 0; step < FIT_STEPS; step++) {
    likelihoodGradient(metric, kernel(), positions, targets).forEach((slope, at) => {
      const variance = at < size ? PRIOR.relevanceVariance : PRIOR.noiseVariance;
      const sign = Math.sign(slope - (logs[at] - prior[at]) / variance);
      stepSizes[at] *= sign * lastSigns[at] < 0 ? 0.5 : 1.2;
      logs[at] += sign * stepSizes[at];
      lastSigns[at] = sign;
    });
  }
  return kernel();
}

/**
 * The gradient of the log marginal likelihood at the optimal variance: ½ tr((ααᵀ/σ² − K⁻¹) ∂K), with α = K⁻¹y
 * (Rasmussen and Williams, 2006, eq. 5.9). It has one entry for each log relevance, then one for the log noise.
 */
function likelihoodGradient(
  metric: KernelDistance,
  { relevances, noise }: Kernel,
  positions: readonly Position[],
  targets: Float64Array,
): Float64Array {
  const count = positions.length;
  const distances = triangle(count, (row, column) => metric.between(positions[row], positions[column], relevances));
  const factor = choleskyInPlace(
    triangle(count, (row, column) => (row === column ? 1 + noise : matern(distances[row][column]))),
  );
  const columns = inverseColumns(factor);
  const whitened = solveInPlace(factor, targets.slice());
  const variance = dot(whitened, whitened) / count || 1;
  const alpha = columns.map((column, at) => dot(column, whitened, count, at));
  const gradient = new Float64Array(relevances.length + 1);
  for (let row = 0; row < count; row++) {
    for (let column = 0; column <= row; column++) {
      const sensitivity = (alpha[row] * alpha[column]) / variance - dot(columns[row], columns[column], count, row);
      if (column === row) gradient[relevances.length] += 0.5 * sensitivity * noise;
      const distance = distances[row][column];
      const weight = -sensitivity * (5 / 6) * (1 + distance) * Math.exp(-distance);
      for (let at = 0; at < relevances.length; at++) {
        gradient[at] += weight * relevances[at] * metric.along(positions[row], positions[column], at);
      }
    }
  }
  return gradient;
}

/** The columns of L⁻¹; column j is zero above entry j. */
function inverseColumns(lower: Triangle): Float64Array[] {
  return lower.map((_, first) => {
    const column = new Float64Array(lower.length);
    for (let row = first; row < lower.length; row++) {
      column[row] = (Number(row === first) - dot(lower[row], column, row + 1, first)) / lower[row][row];
    }
    return column;
  });
}
