import type { Axes, Position } from "./encoding.js";
import { fitKernel, type Kernel, Metric, matern } from "./gp-kernel.js";
import { choleskyInPlace, dot, solveInPlace, sum, thinned, triangle } from "./numeric.js";
import type { Evidence, Scored } from "./sampler.js";

const SCALE_TRIALS = 30;
/** In median gaps from the best loss: about where worse stops mattering. */
const CEILING = 3;
const FAILURE_NOISE = 0.02;
/** The value to improve on is the lowest prediction at this many top trials, as the lowest loss may be luck. */
const LEADERS = 5;

/** A Gaussian process of the first loss. It looks at no more than `capacity` trials, so its cost levels off. */
export class Surrogate {
  private readonly metric: Metric;
  private fitted: { to: Scored[]; kernel: Kernel } | undefined;

  constructor(
    axes: Axes,
    private readonly capacity: number,
  ) {
    this.metric = new Metric(axes.all);
  }

  /**
   * The logarithm of the expected improvement (Jones, Schonlau and Welch, 1998) at any position. A failed trial counts
   * as the worst so far, and a running one as what the model predicts for it (Ginsbourger et al., 2010).
   */
  improvement({ scored, failed, running }: Evidence): (position: Position) => number {
    const kept = this.select(scored);
    const failures = failed.slice(-this.capacity / 2);
    const pending = running.slice(-this.capacity / 2);
    const positions = [...kept.map(({ position }) => position), ...failures, ...pending];
    const kernel = this.kernelFor(scored);
    // A failure is a cliff that the kernel wasn't fitted to, so it is not followed exactly.
    const noises = positions.map((position) => kernel.noise + (failures.includes(position) ? FAILURE_NOISE : 0));
    const targets = targetsOf(kept, failures.length, scored);
    const predict = posterior(this.metric, kernel.relevances, positions, noises, targets);
    const best = Math.min(...[...positions.slice(0, LEADERS), ...pending].map((position) => predict(position).mean));
    return (position) => {
      const { mean, deviation } = predict(position);
      return Math.log(deviation) + logGain((best - mean) / deviation);
    };
  }

  /** Fitted to a prefix of the history that grows in steps, so that most suggestions can reuse the last fit. */
  private kernelFor(scored: Scored[]): Kernel {
    let length = 1;
    while (Math.ceil(length * 1.15) <= scored.length) length = Math.ceil(length * 1.15);
    const to = scored.slice(0, length);
    const same = ({ position, losses }: Scored, at: number): boolean =>
      position === to[at].position && losses[0] === to[at].losses[0];
    if (this.fitted?.to.length !== length || !this.fitted.to.every(same)) {
      const kept = this.select(to);
      const positions = kept.map(({ position }) => this.metric.filled(position));
      this.fitted = { to, kernel: fitKernel(this.metric, positions, targetsOf(kept, 0, to)) };
    }
    return this.fitted.kernel;
  }

  /** Best first: the best trials, the latest, so that a fresh disappointment is known, and a spread of the rest. */
  private select(scored: Scored[]): Scored[] {
    const byLoss = (a: Scored, b: Scored): number => a.losses[0] - b.losses[0];
    const ranked = scored.toSorted(byLoss);
    if (ranked.length <= this.capacity) return ranked;
    const kept = new Set([...ranked.slice(0, this.capacity / 3), ...scored.slice(-this.capacity / 3)]);
    const rest = ranked.filter((trial) => !kept.has(trial));
    return [...kept, ...thinned(rest, this.capacity - kept.size)].sort(byLoss);
  }
}

/**
 * `ranked` losses on a scale that is linear near the best and levels off beyond the median, so that one wrecked model
 * doesn't flatten the rest; then the worst again for each failure. Centred, because the process has zero mean.
 */
function targetsOf(ranked: Scored[], failures: number, history: Scored[]): Float64Array {
  // Halved, so that the difference can't overflow.
  const gapOf = ({ losses }: Scored): number => losses[0] / 2 - ranked[0].losses[0] / 2;
  // From the early trials: later ones crowd round the best, and would make polishing it look like a large gain.
  const early = Float64Array.from(history.slice(0, SCALE_TRIALS), gapOf).sort();
  const typical = early[early.length >> 1] || early.find((gap) => gap > 0) || gapOf(ranked[ranked.length - 1]) || 1;
  const warped = ranked.map((trial) => Math.tanh(gapOf(trial) / typical / CEILING));
  const targets = [...warped, ...new Array<number>(failures).fill(Math.max(warped[warped.length - 1], 1 / CEILING))];
  const centre = sum(targets) / targets.length;
  return Float64Array.from(targets, (target) => target - centre);
}

/**
 * A zero-mean process given `targets` [m] at the first m of `positions` [n], with `noises` [n] (Rasmussen and Williams,
 * 2006, algorithm 2.1). The other positions are taken to turn out as predicted, so they only lower the deviation.
 */
export function posterior(
  metric: Metric,
  relevances: Float64Array,
  positions: readonly Position[],
  noises: readonly number[],
  targets: Float64Array,
): (position: Position) => { mean: number; deviation: number } {
  const known = positions.map((position) => metric.filled(position));
  const covariance = (a: Position, b: Position): number => matern(metric.between(a, b, relevances));
  const factor = choleskyInPlace(
    triangle(known.length, (row, column) => (row === column ? 1 + noises[row] : covariance(known[row], known[column]))),
  );
  // L⁻¹y. Its entries beyond m would be zero, as they bring no surprise, and are left off.
  const whitened = solveInPlace(factor, targets.slice());
  const variance = dot(whitened, whitened) / whitened.length || 1;
  const reach = new Float64Array(known.length);
  return (position) => {
    const filled = metric.filled(position);
    for (let row = 0; row < reach.length; row++) reach[row] = covariance(filled, known[row]);
    solveInPlace(factor, reach);
    return { mean: dot(whitened, reach), deviation: Math.sqrt(variance * Math.max(1 - dot(reach, reach), 1e-12)) };
  };
}

/** log(φ(z) + z Φ(z)), without underflow far in the tail. */
export function logGain(z: number): number {
  const size = Math.abs(z);
  const logDensity = -0.5 * (z * z + Math.log(2 * Math.PI));
  if (z < -4) return logDensity - Math.log(z * z + 2.6);
  // Mills' ratio by Abramowitz and Stegun, 26.2.17.
  const t = 1 / (1 + 0.2316419 * size);
  const mills = t * (0.31938153 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))));
  return Math.log(Math.max(z, 0) + Math.exp(logDensity) * (1 - size * mills));
}
