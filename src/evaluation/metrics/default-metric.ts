import type { Task } from "../../onnx/task.js";
import type { MetricName } from "./metrics.js";

export interface MetricChoice {
  name: MetricName;
  /** Completes the sentence "Trials are ranked by <name>, because …". */
  reason: string;
}

/**
 * Chooses the metric that measures the error in what a task reads. Each one compares with the float model, because
 * accuracy and perplexity vary more from one set of samples to another than between two good quantized models.
 */
export function defaultMetric({ output }: Task, hasClassLabels: boolean): MetricChoice {
  if (output === "vocabulary") return { name: "logprob_sqnr", reason: "the model predicts tokens" };
  if (output === "embeddings") return { name: "pooled_cos", reason: "the model gives an embedding for each token" };
  if (output === "logits") return { name: "sqnr", reason: "the model gives class scores" };
  if (hasClassLabels) return { name: "sqnr", reason: "the data is labelled with classes" };
  return { name: "L2", reason: "the model's task is not known" };
}
