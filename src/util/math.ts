/** Ratios are capped far beyond float32's precision, so that a lossless trial still gets a finite score. */
const MAX_DECIBELS = 200;

/** The ratio of a signal's energy to the noise's energy, in decibels. */
export function decibels(signal: number, noise: number): number {
  if (noise === 0) return MAX_DECIBELS;
  return Math.max(-MAX_DECIBELS, Math.min(10 * Math.log10(signal / noise), MAX_DECIBELS));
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
