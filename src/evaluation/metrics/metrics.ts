import { agreement, topAccuracy } from "./classification.js";
import { cosine, l1, l2, psnr, sqnr, ssim } from "./distance.js";
import type { Metric } from "./metric.js";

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
} satisfies Record<string, Metric>;

export type MetricName = keyof typeof METRICS;

export const METRIC_NAMES = Object.keys(METRICS) as MetricName[];

/** Metrics that count hits. They move in steps, so a small sample can flatter a model a great deal. */
export function isRate(metric: MetricName): boolean {
  return metric === "accuracy" || metric === "top5" || metric === "agreement";
}
