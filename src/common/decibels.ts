/** Far beyond float32's own precision. It keeps a lossless trial's score a number. */
const MOST_DECIBELS = 200;

/** The ratio of two energies. */
export function decibels(signal: number, noise: number): number {
  if (noise === 0) return MOST_DECIBELS;
  return Math.max(-MOST_DECIBELS, Math.min(10 * Math.log10(signal / noise), MOST_DECIBELS));
}
