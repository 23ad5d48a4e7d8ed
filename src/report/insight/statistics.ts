import { mean } from "../../util/math.js";

export function variance(values: readonly number[]): number {
  const centre = mean(values);
  return mean(values.map((value) => (value - centre) ** 2));
}

export function extent(values: readonly number[]): [number, number] {
  let [least, most] = [Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY];
  for (const value of values) {
    least = Math.min(least, value);
    most = Math.max(most, value);
  }
  return [least, most];
}

/** Tells whether the values are positive and span so wide a range that they need a log axis. */
export function spansDecades(values: readonly number[]): boolean {
  const [least, most] = extent(values);
  return least > 0 && most >= 30 * least;
}

/** Is like `spansDecades`, but the bulk of the values must be spread too, so that one outlier doesn't count. */
export function spreadOverDecades(values: readonly number[]): boolean {
  const sorted = Float64Array.from(values).sort();
  const [low, high] = [sorted[Math.floor(sorted.length / 5)], sorted[Math.floor(0.8 * (sorted.length - 1))]];
  return spansDecades(values) && high >= 8 * low;
}

/** Ranks the values from 0. Equal values share the mean of their ranks. */
export function ranks(values: readonly number[]): number[] {
  const spans = new Map<number, [number, number]>();
  for (const [at, value] of Float64Array.from(values).sort().entries())
    spans.set(value, [spans.get(value)?.[0] ?? at, at]);
  return values.map((value) => mean(spans.get(value) as number[]));
}

/** Spreads 0, 1, 2, … evenly over [0, 1) by the golden ratio, so that no period can match a grid search's. */
export function scatter(index: number): number {
  return (index * 0.618033988749895) % 1;
}

/** Samples about `most` of the items evenly and in order, plus every item that `keep` accepts. */
export function thin<Item>(items: readonly Item[], most: number, keep: (item: Item) => boolean = () => false): Item[] {
  return items.filter((item, at) => scatter(at) * items.length < most || keep(item));
}
