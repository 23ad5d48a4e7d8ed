import type { Model } from "../../onnx/graph.js";
import type { Facts } from "./facts.js";

export interface Context {
  /** Edited in place. */
  model: Model;
  /** What was known before the first pass. A pass that adds a tensor may record it here. */
  facts: Facts;
  runtime: string;
  /** The model had float16 in it, so its constants and outputs are good to three digits only. */
  halfPrecision: boolean;
}

export interface Pass {
  /** Completes "a step that would …" in messages. */
  purpose: string;
  /** Runs only with OptimizeModel, and is left out if it changes the outputs. */
  optional?: true;
  run(context: Context): void | Promise<void>;
}
