// The entry point of the child process that runs an evaluator module once.

import { pathToFileURL } from "node:url";
import { InputError, messageOf } from "../../util/errors.js";
import { callEvaluator, type Evaluation, type EvaluatorInput } from "./evaluator.js";

export interface ModuleRequest {
  module: string;
  input: EvaluatorInput;
}

/** An error is `unusable` if the module could not score any model, for example because it can't be loaded. */
export type ModuleReply = Evaluation | { error: string; unusable: boolean };

async function evaluate({ module, input }: ModuleRequest): Promise<Evaluation> {
  const exported: { default?: unknown } = await import(pathToFileURL(module).href).catch((error: unknown) => {
    throw new InputError(`the evaluator ${module} can't be loaded: ${error}`);
  });
  const evaluator = exported.default;
  if (typeof evaluator !== "function") {
    throw new InputError(`the evaluator ${module} must export a function as its default.`);
  }
  return callEvaluator((context) => evaluator(context), input);
}

process.on("message", async (request: ModuleRequest) => {
  const reply: ModuleReply = await evaluate(request).catch((error: unknown) => ({
    error: messageOf(error),
    unusable: error instanceof InputError,
  }));
  process.send?.(reply, () => process.exit());
});
process.on("disconnect", () => process.exit(1));
