import { type Metric, meanOf } from "./metric.js";

/** Structural similarity (Wang et al. 2004), with a sample's whole output as the one window. */
export const ssim: Metric = meanOf("maximize", 1, ({ exact, actual, energy }) => {
  if (energy.noise === 0) return 1;
  const count = exact.length;
  const [meanX, meanY] = [exact, actual].map((values) => values.reduce((sum, value) => sum + value, 0) / count);
  let [variances, covariance, low, high] = [0, 0, Infinity, -Infinity];
  for (let at = 0; at < count; at++) {
    const x = exact[at] - meanX;
    const y = actual[at] - meanY;
    variances += (x * x + y * y) / count;
    covariance += (x * y) / count;
    low = Math.min(low, x);
    high = Math.max(high, x);
  }
  const range = high - low || Math.abs(meanX) || 1;
  const [c1, c2] = [(0.01 * range) ** 2, (0.03 * range) ** 2];
  return ((2 * meanX * meanY + c1) * (2 * covariance + c2)) / ((meanX ** 2 + meanY ** 2 + c1) * (variances + c2));
});
