import type { Position } from "./axes.js";
import { type Metric, matern } from "./gp-kernel.js";
import { choleskyInPlace, dot, solveInPlace, triangle } from "./numeric.js";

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
