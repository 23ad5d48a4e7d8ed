import { agreement, topAccuracy } from "./classification.js";
import { cosine, l1, l2, psnr, sqnr } from "./distance.js";
import type { Metric } from "./metric.js";
import { ssim } from "./ssim.js";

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
