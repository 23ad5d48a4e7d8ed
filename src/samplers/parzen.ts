import type { Random } from "../common/random.js";
import type { Axis, Position } from "./axes.js";
import { gaussian, sum } from "./numeric.js";

/** The shape of a kernel along one axis. */
export interface Bandwidth {
  /** The deviation of the normal kernel on an ordered axis. */
  width: number;
  /** The share of the kernel that is spread evenly over the axis. */
  leak: number;
}

/**
 * Widths follow the spread of the `good` trials, drawn towards a prior width that narrows as `trials` grow. Leaks
 * shrink with the number of active axes, so that a draw changes about the same number of choices in any space.
 */
export function bandwidthsOf(axes: readonly Axis[], good: readonly Position[], trials: number): Bandwidth[] {
  const active = good[0].filter((unit) => !Number.isNaN(unit)).length;
  const prior = 0.2 * Math.sqrt(Math.min(1, 10 / trials));
  return axes.map(({ ordered, listed, count }, at) => {
    if (!ordered) return { width: 0, leak: Math.min(0.5, 2 / active) };
    const units = good.map((position) => position[at]).filter((unit) => !Number.isNaN(unit));
    const mean = sum(units) / units.length;
    const variance = (sum(units.map((unit) => (unit - mean) ** 2)) / 2 + 2 * prior ** 2) / (units.length + 2);
    return { width: Math.max(Math.sqrt(variance), 0.5 / count), leak: Math.min(0.2, (listed ? 1 : 0.3) / active) };
  });
}

/** A weighted mixture of product kernels, one on each trial, and of a uniform prior. Flat where a trial has no value. */
export class Parzen {
  constructor(
    private readonly axes: readonly Axis[],
    private readonly bandwidths: readonly Bandwidth[],
    private readonly centres: readonly Position[],
    private readonly weights: readonly number[],
    private readonly priorWeight: number,
  ) {}

  /** Relative to the uniform density, so that branches with different numbers of parameters compare. */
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
      const { width, leak } = this.bandwidths[at];
      const peak = ordered
        ? Math.exp(-0.5 * (gap / width) ** 2) / (Math.sqrt(2 * Math.PI) * width)
        : Number(gap === 0) * count;
      product *= leak + (1 - leak) * peak;
      // A logarithm now and then is enough to stay in range, and much cheaper than one for each axis.
      if (product < 1e-100 || product > 1e100) {
        log += Math.log(product);
        product = 1;
      }
    }
    return log + Math.log(product);
  }
}

/** A draw from the kernel at `centre`. */
export function drawNear(centre: number, { ordered }: Axis, { width, leak }: Bandwidth, random: Random): number {
  if (random() < leak) return random();
  if (!ordered) return centre;
  const unit = centre + width * gaussian(random);
  // Past an end, a draw is mostly reflected. Some stay, to be clamped, because the best value is often at the end.
  return random() < 0.3 ? unit : 1 - Math.abs(1 - Math.abs(unit));
}
