import { sortIntoFronts } from "../samplers/dominance.js";

export type Direction = "minimize" | "maximize";

/** Values turned so that lower is better. */
export function toLosses(values: readonly number[], directions: readonly Direction[]): number[] {
  return values.map((value, objective) => (directions[objective] === "maximize" ? -value : value));
}

/** The items that no other beats in one objective while matching in the rest, in their own order. NaN never counts. */
export function paretoFront<T>(
  items: readonly T[],
  valuesOf: (item: T) => number[],
  directions: readonly Direction[],
): T[] {
  const scored = items
    .map((item) => ({ item, losses: toLosses(valuesOf(item), directions) }))
    .filter(({ losses }) => !losses.some(Number.isNaN));
  const [front = []] = sortIntoFronts(
    scored.map(({ losses }) => losses),
    1,
  );
  return front.sort((a, b) => a - b).map((index) => scored[index].item);
}
