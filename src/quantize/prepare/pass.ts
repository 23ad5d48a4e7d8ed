import type { Model } from "../../onnx/graph.js";
import type { Facts } from "./facts.js";

export interface Context {
  /** Edited in place. */
  model: Model;
  /** Of the tensors that the model came with. A pass that changes the type of one records that here. */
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
