// The Gaussian-process surrogate that the TPE and GP samplers share (Rasmussen and Williams, 2006).
// The Gaussian process's Matérn 5/2 kernel with automatic relevance determination, and its fit to the trials.
import type { Axes, Axis, Position } from "./encoding.js";
import { choleskyInPlace, dot, solveInPlace, subsample, sum, type Triangle, triangle } from "./numeric.js";
import type { Observations, Scored } from "./sampler.js";

const SCALE_TRIALS = 30;
/** Losses level off at about this many times the median gap from the best loss. */
const SATURATION = 3;
const FAILURE_NOISE = 0.02;
/** Improvement is measured from the lowest prediction at this many top trials, as the lowest loss may be luck. */
const TOP_TRIALS = 5;

/** A Gaussian process that predicts the first loss. It uses at most `capacity` trials, which bounds its cost. */
export class Surrogate {
  private readonly metric: KernelDistance;
  private fitted: { to: Scored[]; kernel: Kernel } | undefined;

  constructor(
    axes: Axes,
    private readonly capacity: number,
  ) {
    this.metric = new KernelDistance(axes.all);
  }

  /**
   * Returns the log of the expected improvement (Jones, Schonlau and Welch, 1998) as a function of position. A failed
   * trial counts as the worst so far, and a running one as the model's prediction for it (Ginsbourger et al., 2010).
   */
  improvement({ scored, failed, running }: Observations): (position: Position) => number {
    const kept = this.select(scored);
    const failures = failed.slice(-this.capacity / 2);
    const pending = running.slice(-this.capacity / 2);
    const positions = [...kept.map(({ position }) => position), ...failures, ...pending];
    const kernel = this.kernelFor(scored);
    // Failures get extra noise, because they are discontinuities that the kernel was not fitted to.
    const noises = positions.map((position) => kernel.noise + (failures.includes(position) ? FAILURE_NOISE : 0));
    const targets = targetsOf(kept, failures.length, scored);
    const predict = posterior(this.metric, kernel.relevances, positions, noises, targets);
    const best = Math.min(...[...positions.slice(0, TOP_TRIALS), ...pending].map((position) => predict(position).mean));
    return (position) => {
      const { mean, deviation } = predict(position);
      return Math.log(deviation) + logStandardEi((best - mean) / deviation);
    };
  }

  /** Fits the kernel to a prefix of the history that grows in steps, so that most suggestions reuse the last fit. */
  private kernelFor(scored: Scored[]): Kernel {
    let length = 1;
    while (Math.ceil(length * 1.15) <= scored.length) length = Math.ceil(length * 1.15);
    const to = scored.slice(0, length);
    const same = ({ position, losses }: Scored, at: number): boolean =>
      position === to[at].position && losses[0] === to[at].losses[0];
    if (this.fitted?.to.length !== length || !this.fitted.to.every(same)) {
      const kept = this.select(to);
      const positions = kept.map(({ position }) => this.metric.imputed(position));
      this.fitted = { to, kernel: fitKernel(this.metric, positions, targetsOf(kept, 0, to)) };
    }
    return this.fitted.kernel;
  }

  /** Keeps the best trials, the latest (so that recent bad results count) and a sample of the rest, best first. */
  private select(scored: Scored[]): Scored[] {
    const byLoss = (a: Scored, b: Scored): number => a.losses[0] - b.losses[0];
    const ranked = scored.toSorted(byLoss);
    if (ranked.length <= this.capacity) return ranked;
    const kept = new Set([...ranked.slice(0, this.capacity / 3), ...scored.slice(-this.capacity / 3)]);
    const rest = ranked.filter((trial) => !kept.has(trial));
    return [...kept, ...subsample(rest, this.capacity - kept.size)].sort(byLoss);
  }
}

/**
 * The regression targets: the `ranked` losses, then the worst one again for each failure, centred on zero. They are
 * warped to be linear near the best and flat beyond the median, so that one huge loss doesn't hide all other gaps.
 */
function targetsOf(ranked: Scored[], failures: number, history: Scored[]): Float64Array {
  // The losses are halved so that their difference can't overflow.
  const gapOf = ({ losses }: Scored): number => losses[0] / 2 - ranked[0].losses[0] / 2;
  // Early trials set the scale. Later ones crowd round the best, and would make tiny gains look large.
  const early = Float64Array.from(history.slice(0, SCALE_TRIALS), gapOf).sort();
  const typical = early[early.length >> 1] || early.find((gap) => gap > 0) || gapOf(ranked[ranked.length - 1]) || 1;
  const warped = ranked.map((trial) => Math.tanh(gapOf(trial) / typical / SATURATION));
  const targets = [...warped, ...new Array<number>(failures).fill(Math.max(warped[warped.length - 1], 1 / SATURATION))];
  const centre = sum(targets) / targets.length;
  return Float64Array.from(targets, (target) => target - centre);
}

/**
 * The posterior of a zero-mean process, given `targets` [m] at the first m of `positions` [n] and `noises` [n]
 * (Rasmussen and Williams, algorithm 2.1). The other positions are assumed to match their predictions, so they only
 * lower the deviation.
 */
export function posterior(
  metric: KernelDistance,
  relevances: Float64Array,
  positions: readonly Position[],
  noises: readonly number[],
  targets: Float64Array,
): (position: Position) => { mean: number; deviation: number } {
  const known = positions.map((position) => metric.imputed(position));
  const covariance = (a: Position, b: Position): number => matern(metric.between(a, b, relevances));
  const factor = choleskyInPlace(
    triangle(known.length, (row, column) => (row === column ? 1 + noises[row] : covariance(known[row], known[column]))),
  );
  // This is L⁻¹y. Its entries beyond m are left off, because they are zero for targets that match their predictions.
  const whitened = solveInPlace(factor, targets.slice());
  const variance = dot(whitened, whitened) / whitened.length || 1;
  const crossCovariance = new Float64Array(known.length);
  return (position) => {
    const imputed = metric.imputed(position);
    for (let row = 0; row < crossCovariance.length; row++) crossCovariance[row] = covariance(imputed, known[row]);
    solveInPlace(factor, crossCovariance);
    return {
      mean: dot(whitened, crossCovariance),
      deviation: Math.sqrt(variance * Math.max(1 - dot(crossCovariance, crossCovariance), 1e-12)),
    };
  };
}

/** The log expected improvement of a standard normal, log(φ(z) + z Φ(z)), without underflow far in the tail. */
export function logStandardEi(z: number): number {
  const size = Math.abs(z);
  const logDensity = -0.5 * (z * z + Math.log(2 * Math.PI));
  if (z < -4) return logDensity - Math.log(z * z + 2.6);
  // Mills' ratio is approximated as in Abramowitz and Stegun, 26.2.17.
  const t = 1 / (1 + 0.2316419 * size);
  const mills = t * (0.31938153 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))));
  return Math.log(Math.max(z, 0) + Math.exp(logDensity) * (1 - size * mills));
}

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

function matern(distance: number): number {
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
