import { inspect } from "node:util";
import { Cancelled } from "../../common/errors.js";
import { isObject } from "../../common/json.js";
import type { Batch, Dataset } from "../../data/dataset.js";
import { openData } from "../../data/open.js";
import { createSession, type Session } from "../../runtime/session.js";
import type { Evaluation, Materials } from "../trial/job.js";
import type { EvaluatorContext, EvaluatorFunction } from "./evaluator.js";

/** What an evaluator is to score. */
export interface Subject {
  modelPath: string;
  materials: Materials;
  threads: number;
}

export function evaluationOf(result: unknown): Evaluation {
  const { value, metrics, ...others } = isObject(result) ? result : { value: result, metrics: undefined };
  if (typeof value !== "number" || !Number.isFinite(value)) {
    const shown = inspect(result, { depth: 1, breakLength: Infinity }).slice(0, 200);
    throw new Error(`the evaluator gave ${shown}, not a finite number or {value: number}`);
  }
  const named = Object.entries({ ...others, ...(isObject(metrics) && metrics) });
  return {
    value,
    metrics: Object.fromEntries(named.filter((entry): entry is [string, number] => Number.isFinite(entry[1]))),
  };
}

/** What it throws is its own failure, even if that looks like one of ours, such as a full disk. */
async function attempt(evaluate: EvaluatorFunction, context: EvaluatorContext): Promise<unknown> {
  try {
    return await evaluate(context);
  } catch (error) {
    throw new Error(`the evaluator threw ${error instanceof Error ? error : inspect(error)}`, { cause: error });
  }
}

/** Calls an evaluator in this thread. Once `signal` aborts, its result is no longer waited for. */
export async function callEvaluator(
  evaluate: EvaluatorFunction,
  { modelPath, materials, threads }: Subject,
  signal?: AbortSignal,
): Promise<Evaluation> {
  const { evaluation, inputs, preprocess, batchSize, runtime } = materials;
  let session: Promise<Session> | undefined;
  let data: Dataset | undefined;
  let giveUp = (): void => {};
  const check = (): void => {
    if (signal?.aborted) throw new Cancelled("the evaluator was stopped");
  };
  const context: EvaluatorContext = {
    modelPath,
    async run(feeds) {
      check();
      session ??= createSession(modelPath, { runtime, threads });
      return (await session).run(feeds);
    },
    data: {
      *[Symbol.iterator](): Generator<Batch> {
        if (!evaluation) return;
        check();
        data ??= openData(evaluation.path, { inputs, preprocess, batchSize });
        for (let index = 0; index < data.batchCount; index++, check()) yield data.batch(index);
      },
    },
  };
  try {
    check();
    const aborted = new Promise<void>((resolve) => (giveUp = resolve));
    signal?.addEventListener("abort", giveUp);
    const result = await Promise.race([attempt(evaluate, context), aborted]).finally(check);
    return evaluationOf(result);
  } finally {
    signal?.removeEventListener("abort", giveUp);
    data?.close();
    await session?.then((open) => open.release()).catch(() => {});
  }
}
