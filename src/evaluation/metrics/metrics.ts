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

/** Whether a metric counts hits. Such a metric moves in steps, so a small sample can greatly overrate a model. */
export function isRate(metric: MetricName): boolean {
  return metric === "accuracy" || metric === "top5" || metric === "agreement";
}
