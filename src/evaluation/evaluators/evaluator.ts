// Custom evaluators score a model with the user's own code. This file has their types and calls one in this thread.

import { inspect } from "node:util";
import type { Batch, Dataset, Preprocess, StoredFile } from "../../data/core/dataset.js";
import { openData } from "../../data/open.js";
import type { ValueInfo } from "../../onnx/graph.js";
import { stringsIn, stringTensor } from "../../onnx/strings.js";
import type { Tensor } from "../../onnx/tensor.js";
import type { Tensors } from "../../runtime/session.js";
import { createSession, type Session } from "../../runtime/session.js";
import { Cancelled } from "../../util/errors.js";
import { isObject } from "../../util/json.js";

/** What an {@link EvaluatorFunction} is given for each model that it scores. */
export interface EvaluatorContext {
  /** The path of the model to score. The file is removed afterwards. */
  modelPath: string;
  /** Runs that model on one batch's feeds. */
  run(feeds: Record<string, Tensor>): Promise<Record<string, Tensor>>;
  /** The preprocessed evaluation data, in its original order. It can be iterated more than once. */
  data: Iterable<Batch>;
}

/** A score, or a score as `value` with other named numbers to show beside it. */
type EvaluatorResult = number | { value: number; metrics?: Record<string, number>; [name: string]: unknown };

/**
 * Scores a model with your own code. Pass it as `search_evaluator`, or make it the default export of a module.
 *
 * @example
 * const fileSize: EvaluatorFunction = ({ modelPath }) => statSync(modelPath).size;
 */
export type EvaluatorFunction = (context: EvaluatorContext) => EvaluatorResult | Promise<EvaluatorResult>;

export type Evaluator = { module: string } | { command: string[]; folder: string } | EvaluatorFunction;

/** The model that an evaluator is to score, with the data and the runtime to score it on. */
export interface EvaluatorInput {
  modelPath: string;
  studyInputs: {
    inputs: ValueInfo[];
    evaluation?: StoredFile;
    preprocess?: Preprocess;
    batchSize: number;
    runtime: string;
  };
  threads: number;
}

export interface Evaluation {
  value: number;
  metrics: Record<string, number>;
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

/** Wraps what the evaluator throws, so that an error such as a full disk is not mistaken for the search's own. */
async function callWrappingErrors(evaluate: EvaluatorFunction, context: EvaluatorContext): Promise<unknown> {
  try {
    return await evaluate(context);
  } catch (error) {
    throw new Error(`the evaluator threw ${error instanceof Error ? error : inspect(error)}`, { cause: error });
  }
}

function mapTensors(tensors: Tensors, convert: (tensor: Tensor) => Tensor): Tensors {
  return Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [name, convert(tensor)]));
}

/** An evaluator sees the `data` of a string tensor as an array of strings, as in an `ort.Tensor`. */
function withStringArrays(tensors: Tensors): Tensors {
  return mapTensors(tensors, (tensor) =>
    tensor.type === "string" ? Object.assign({}, tensor, { data: stringsIn(tensor) }) : tensor,
  );
}

function withStringTensors(tensors: Tensors): Tensors {
  return mapTensors(tensors, (tensor) =>
    Array.isArray(tensor?.data) && tensor.type === "string" ? stringTensor(tensor.data, tensor.dims) : tensor,
  );
}

/** Calls an evaluator in this thread. Once `signal` aborts, its result is no longer waited for. */
export async function callEvaluator(
  evaluate: EvaluatorFunction,
  { modelPath, studyInputs, threads }: EvaluatorInput,
  signal?: AbortSignal,
): Promise<Evaluation> {
  const { evaluation, inputs, preprocess, batchSize, runtime } = studyInputs;
  let session: Promise<Session> | undefined;
  let data: Dataset | undefined;
  let onAbort = (): void => {};
  const check = (): void => {
    if (signal?.aborted) throw new Cancelled("the evaluator was stopped");
  };
  const context: EvaluatorContext = {
    modelPath,
    async run(feeds) {
      check();
      session ??= createSession(modelPath, { runtime, threads });
      return withStringArrays(await (await session).run(withStringTensors(feeds)));
    },
    data: {
      *[Symbol.iterator](): Generator<Batch> {
        if (!evaluation) return;
        check();
        data ??= openData(evaluation.path, { inputs, preprocess, batchSize });
        for (let index = 0; index < data.batchCount; index++, check()) {
          const batch = data.batch(index);
          yield Object.assign(batch, { feeds: withStringArrays(batch.feeds) });
        }
      },
    },
  };
  try {
    check();
    const aborted = new Promise<void>((resolve) => (onAbort = resolve));
    signal?.addEventListener("abort", onAbort);
    const result = await Promise.race([callWrappingErrors(evaluate, context), aborted]).finally(check);
    return evaluationOf(result);
  } finally {
    signal?.removeEventListener("abort", onAbort);
    data?.close();
    await session?.then((open) => open.release()).catch(() => {});
  }
}
