// The table of built-in metrics, and those that measure the distance between the float and the quantized outputs.

import { decibels, mean } from "../../util/math.js";
import { agreement, klDivergence, topAccuracy } from "./classification.js";
import { type Metric, meanOf, type OutputPair } from "./metric.js";
import { cosineOf, logProbSqnr, perplexity, pooledCosine } from "./sequences.js";

const l2: Metric = meanOf("minimize", 0, ({ energy }) => Math.sqrt(energy.noise));

const l1: Metric = meanOf("minimize", 0, ({ exact, actual }) => {
  let sum = 0;
  for (let at = 0; at < exact.length; at++) sum += Math.abs(actual[at] - exact[at]);
  return sum;
});

const cosine: Metric = meanOf("maximize", 1, cosineOf);

/** Above this many dB, an output differs by no more than float32 rounding. */
const LOSSLESS = 120;

/** Leaves out lossless outputs, such as shapes or classes, which would raise the mean and hide the others' error. */
function meanOfLossy(outputs: readonly number[]): number {
  const lossy = outputs.filter((level) => level < LOSSLESS);
  return mean(lossy.length > 0 ? lossy : outputs);
}

/** The PSNR of one sample, whose peak is the largest magnitude in its float output. */
function peakToNoise({ exact, energy }: OutputPair): number {
  let peak = 0;
  for (let at = 0; at < exact.length; at++) peak = Math.max(peak, Math.abs(exact[at]));
  return decibels(peak * peak * exact.length, energy.noise);
}

const psnr: Metric = {
  direction: "maximize",
  unbounded: true,
  unit: "dB",
  terms: (outputs) => [meanOfLossy(outputs.map(peakToNoise))],
  value: ([average]) => average,
};

/** The signal-to-quantization-noise ratio. Its terms are each output's signal energy and then its noise energy. */
const sqnr: Metric = {
  direction: "maximize",
  unbounded: true,
  unit: "dB",
  terms: (outputs) => outputs.flatMap(({ energy }) => [energy.signal, energy.noise]),
  value: (means) =>
    meanOfLossy(means.flatMap((signal, at) => (at % 2 ? [] : [decibels(signal, Math.max(0, means[at + 1]))]))),
  flawless: (terms) => terms.map((term, at) => (at % 2 ? 0 : term)),
  error: (terms) => (terms.length === 2 ? terms[1] : undefined),
};

/** Structural similarity (Wang et al. 2004), with a sample's whole output as the one window. */
const ssim: Metric = meanOf("maximize", 1, ({ exact, actual, energy }) => {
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

export const METRICS = {
  L2: l2,
  L1: l1,
  cos: cosine,
  psnr,
  ssim,
  sqnr,
  agreement,
  accuracy: topAccuracy(1),
  top5: topAccuracy(5),
  kl: klDivergence,
  perplexity,
  logprob_sqnr: logProbSqnr,
  pooled_cos: pooledCosine,
} satisfies Record<string, Metric>;

export type MetricName = keyof typeof METRICS;

export const METRIC_NAMES = Object.keys(METRICS) as MetricName[];

/** Whether a metric counts hits. Such a metric moves in steps, so a small sample can greatly overrate a model. */
export function isRate(metric: MetricName): boolean {
  return metric === "accuracy" || metric === "top5" || metric === "agreement";
}

export function readsNextTokens(metrics: readonly MetricName[]): boolean {
  return metrics.some((name) => (METRICS[name] as Metric).nextTokens);
}

/** The metric that ranks a study, followed by those that are shown beside it. All of them read the same values. */
export function metricsShownWith(metric: MetricName, hasLabels: boolean): MetricName[] {
  const others: MetricName[] = readsNextTokens([metric])
    ? ["logprob_sqnr", "perplexity"]
    : hasLabels
      ? ["sqnr", "accuracy"]
      : ["sqnr"];
  return [...new Set([metric, ...others])];
}

/** Whether the float model, compared with itself, would score infinity. */
export function isUnbounded(metric: MetricName): boolean {
  return (METRICS[metric] as Metric).unbounded === true;
}
