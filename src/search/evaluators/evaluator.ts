import type { Batch } from "../../data/dataset.js";
import type { Tensor } from "../../onnx/tensor.js";

/** What a custom evaluator is given. */
export interface EvaluatorContext {
  /** The model to score. The file is removed afterwards. */
  modelPath: string;
  /** Runs that model on one batch's feeds. */
  run(feeds: Record<string, Tensor>): Promise<Record<string, Tensor>>;
  /** The evaluation data in its own order, preprocessed. It can be walked more than once. */
  data: Iterable<Batch>;
}

/** A score, or a score as `value` with other named numbers to show beside it. */
export type EvaluatorResult = number | { value: number; metrics?: Record<string, number>; [name: string]: unknown };

export type EvaluatorFunction = (context: EvaluatorContext) => EvaluatorResult | Promise<EvaluatorResult>;

export type Evaluator = { module: string } | { command: string[]; folder: string } | EvaluatorFunction;
