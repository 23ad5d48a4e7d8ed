// Log-probabilities from logits. A language model has millions of logits a sample, so the exponential is tabulated.

const STEPS = 256;
/** A logit this far below the largest has a probability under 1e-17, which counts as 0. */
const CUTOFF = 40;
const POWERS = Float64Array.from({ length: CUTOFF * STEPS }, (_, step) => Math.exp(-step / STEPS));

/** Returns exp(−x) for x ≥ 0 to 11 digits, several times faster than Math.exp. NaN gives NaN. */
export function expOfMinus(x: number): number {
  if (!(x < CUTOFF)) return x >= CUTOFF ? 0 : x;
  const step = (x * STEPS) | 0;
  const rest = x - step * (1 / STEPS);
  return POWERS[step] * (1 - rest * (1 - rest * (0.5 - rest * (1 / 6))));
}

function largestOf(values: Float32Array): number {
  let largest = -Infinity;
  for (let at = 0; at < values.length; at++) if (values[at] > largest) largest = values[at];
  return largest;
}

/** Returns log Σ exp(logit). A class's log-probability is its logit less this. */
export function logSumExp(logits: Float32Array): number {
  const largest = largestOf(logits);
  let sum = 0;
  for (let at = 0; at < logits.length; at++) sum += expOfMinus(largest - logits[at]);
  return largest + Math.log(sum);
}

/** The Kullback–Leibler divergence Σ p·log(p ÷ q) in nats, where p = softmax(exact) and q = softmax(actual). */
export function divergence(exact: Float32Array, actual: Float32Array): number {
  const largest = largestOf(exact);
  let sum = 0;
  let weighted = 0;
  for (let at = 0; at < exact.length; at++) {
    const weight = expOfMinus(largest - exact[at]);
    sum += weight;
    if (weight > 0) weighted += weight * (exact[at] - actual[at]);
  }
  return Math.max(0, weighted / sum - (largest + Math.log(sum)) + logSumExp(actual));
}
