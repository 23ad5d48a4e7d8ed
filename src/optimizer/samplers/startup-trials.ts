import type { Point } from "../space/layout.js";
import type { Axes, Position } from "./encoding.js";
import { highest, sum } from "./numeric.js";
import type { SamplerInput } from "./sampler.js";

const CANDIDATES = 24;
const REMEMBERED = 64;

/**
 * Picks a startup point away from earlier trials: the random candidate that adds least to the wrap-around discrepancy
 * (Hickernell, 1998). That balances single choices and pairs of them, and doesn't favour corners.
 */
export function spreadOut(axes: Axes, { samples, tried, random }: SamplerInput): Point {
  const earlier = samples()
    .slice(-REMEMBERED)
    .map(({ point }) => axes.recall(point));
  const candidates = Array.from({ length: CANDIDATES }, () => axes.point(random));
  return highest(candidates, (point) => {
    const position = axes.position(point);
    return tried.has(point) ? -Infinity : -sum(earlier.map((other) => likeness(position, other, axes)));
  });
}

/** Each axis's factor averages 1, so that no branch is favoured for having more or fewer parameters. */
function likeness(a: Position, b: Position, axes: Axes): number {
  let product = 1;
  axes.all.forEach(({ ordered, listed, count }, at) => {
    const gap = Math.abs(a[at] - b[at]);
    if (Number.isNaN(gap)) return;
    product *= ordered && !listed ? 0.75 * (1.5 - gap * (1 - gap)) : (gap === 0 ? 1.5 : 1.25) / (1.25 + 0.25 / count);
  });
  return product;
}
