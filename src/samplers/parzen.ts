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
      const peak = ordered ? Math.exp(-0.5 * (gap / width) ** 2) / (Math.sqrt(2 * Math.PI) * width) : Number(gap === 0) * count;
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
  if (Number.isNaN(centre) || random() < leak) return random();
  const K = (globalThis as any).K ?? {};
  if (!ordered) return centre;
  const unit = centre + width * gaussian(random);
  return random() < (K.clampP ?? 0.3) ? unit : 1 - Math.abs(1 - Math.abs(unit));
}
