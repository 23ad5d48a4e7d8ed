export function mean(values: readonly number[]): number {
  return values.reduce((sum, value) => sum + value, 0) / values.length;
}

export function variance(values: readonly number[]): number {
  const centre = mean(values);
  return mean(values.map((value) => (value - centre) ** 2));
}

export function median(values: readonly number[]): number {
  const sorted = Float64Array.from(values).sort();
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export function extent(values: readonly number[]): [number, number] {
  let [least, most] = [Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY];
  for (const value of values) {
    least = Math.min(least, value);
    most = Math.max(most, value);
  }
  return [least, most];
}

/** Whether positive values span so much that only a log axis tells the small ones apart. */
export function spansDecades(values: readonly number[]): boolean {
  const [least, most] = extent(values);
  return least > 0 && most >= 30 * least;
}

/** The same, where the bulk of them is spread so too: not for one wrecked score, or one even draw that fell near 0. */
export function spreadOverDecades(values: readonly number[]): boolean {
  const sorted = Float64Array.from(values).sort();
  const [low, high] = [sorted[Math.floor(sorted.length / 5)], sorted[Math.floor(0.8 * (sorted.length - 1))]];
  return spansDecades(values) && high >= 8 * low;
}

/** From 0. Equal values share the mean of their ranks. */
export function ranks(values: readonly number[]): number[] {
  const spans = new Map<number, [number, number]>();
  for (const [at, value] of Float64Array.from(values).sort().entries())
    spans.set(value, [spans.get(value)?.[0] ?? at, at]);
  return values.map((value) => mean(spans.get(value) as number[]));
}

/** Spreads 0, 1, 2, … evenly over [0, 1), with no period that could fall in step with a grid search's. */
export function scatter(index: number): number {
  return (index * 0.618033988749895) % 1;
}

/** About `most` of the items, spread evenly, and all that must be kept. The order stays. */
export function thin<Item>(items: readonly Item[], most: number, keep: (item: Item) => boolean = () => false): Item[] {
  return items.filter((item, at) => scatter(at) * items.length < most || keep(item));
}
