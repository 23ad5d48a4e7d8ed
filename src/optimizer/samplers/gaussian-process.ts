// The Gaussian-process surrogate that the TPE and GP samplers share (Rasmussen and Williams, 2006).
import type { Axes, Position } from "./encoding.js";
import { fitKernel, type Kernel, KernelDistance, matern } from "./gp-kernel.js";
import { choleskyInPlace, dot, solveInPlace, subsample, sum, triangle } from "./numeric.js";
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
