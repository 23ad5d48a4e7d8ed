import { pathToFileURL } from "node:url";
import { messageOf } from "../../common/errors.js";
import type { Evaluation } from "../trial/job.js";
import { callEvaluator, type Subject } from "./call.js";

/*
 * The entry point of the process that runs an evaluator module once.
 */

export interface ModuleRequest {
  module: string;
  subject: Subject;
}

export type ModuleReply = Evaluation | { error: string };

async function evaluate({ module, subject }: ModuleRequest): Promise<Evaluation> {
  const exported: { default?: unknown } = await import(pathToFileURL(module).href);
  const evaluator = exported.default;
  if (typeof evaluator !== "function") throw new Error(`${module} must export a function as its default`);
  return callEvaluator((context) => evaluator(context), subject);
}

process.on("message", async (request: ModuleRequest) => {
  const reply: ModuleReply = await evaluate(request).catch((error: unknown) => ({ error: messageOf(error) }));
  process.send?.(reply, () => process.exit());
});
process.on("disconnect", () => process.exit(1));
