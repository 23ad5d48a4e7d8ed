/** Far beyond float32's own precision. It keeps a lossless trial's score a number. */
const MOST_DECIBELS = 200;

/** The ratio of two energies. */
export function decibels(signal: number, noise: number): number {
  if (noise === 0) return MOST_DECIBELS;
  return Math.max(-MOST_DECIBELS, Math.min(10 * Math.log10(signal / noise), MOST_DECIBELS));
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export function mean(values: readonly number[]): number {
  return values.reduce((sum, value) => sum + value, 0) / values.length;
}

/** Adding 1.5·2^52 pushes the fraction out of a double, so the hardware rounds it, ties to even. */
const ROUNDER = 6755399441055744;

export function roundHalfEven(value: number): number {
  return value + ROUNDER - ROUNDER;
}
