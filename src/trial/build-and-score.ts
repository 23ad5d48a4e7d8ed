// The tasks that a worker thread runs for a trial: checking its parameters, and building, scoring and timing its model.

import { threadId } from "node:worker_threads";
import { type Timing, timeAgainst } from "../evaluation/latency.js";
import type { MetricName } from "../evaluation/metrics/metrics.js";
import { batchesFor, type Score, type ScoreJob, score } from "../evaluation/score.js";
import { encodeModel } from "../onnx/encode.js";
import { assignSchemes, matchRules } from "../quantization/config/layer-rules.js";
import { layerScheme, parseParams } from "../quantization/config/scheme.js";
import { operatorSpecOf } from "../quantization/ops/operators.js";
import { hasWeights } from "../quantization/ops/other-weights.js";
import { allScopes } from "../quantization/ops/scopes.js";
import type { Plan } from "../quantization/planning/plan.js";
import { type ScalesTable, scalesOf } from "../quantization/planning/scales-table.js";
import { discard, type Tensors, withSession } from "../runtime/session.js";
import type { Control } from "../util/control.js";
import { InputError } from "../util/errors.js";
import { hashBytes } from "../util/hash.js";
import { canonicalJson, type JsonObject } from "../util/json.js";
import type { BuiltModel, Machine, TrialJob, TrialResult } from "./job.js";
import type { TrialContext } from "./trial-context.js";

export interface RuleMatch {
  key: string;
  pattern: string;
  layers: string[];
}

export interface ModelDescription {
  /** The number of products and of other nodes with weights in the prepared model, its bodies included. */
  layers: number;
  rules: RuleMatch[];
  machine: Machine;
  warnings: string[];
}

/** Prepares the model and tries the per-layer rules of some configurations on it, so that mistakes show early. */
export async function describe(
  context: TrialContext,
  configurations: JsonObject[],
  control: Control,
): Promise<ModelDescription> {
  const rules = new Map<string, RuleMatch>();
  const warnings = new Set<string>();
  let layers = 0;
  for (const params of configurations.map((each) => parseParams(each))) {
    const prepared = await context.quantizer.prepared(params, control);
    const { graph } = prepared.network;
    assignSchemes(graph, params);
    for (const { key, pattern, nodes } of matchRules(graph, params)) {
      rules.set(canonicalJson([key, pattern]), { key, pattern, layers: nodes.map(({ name }) => name) });
    }
    for (const warning of prepared.warnings) warnings.add(warning);
    const linear = graph.nodes.filter((node) => operatorSpecOf(node)?.kind === "linear");
    const weighted = allScopes(graph).flatMap((scope) => scope.nodes.filter((node) => hasWeights(scope, node)));
    layers = new Set([...linear, ...weighted]).size;
    if (
      linear.length > 0 &&
      linear.every(({ outputs }) => prepared.network.tensors.get(outputs[0])?.type === "float64")
    ) {
      throw new InputError("its layers compute in float64, which ONNX cannot quantize. Export it again as float32.");
    }
  }
  return { layers, rules: [...rules.values()], machine: context.machine, warnings: [...warnings] };
}

/** The key that equivalent configurations share. It is null for a faulty one, which its own trial will report. */
export async function effectiveKeys(
  { quantizer }: TrialContext,
  configurations: JsonObject[],
  control: Control,
): Promise<(string | null)[]> {
  const keys: (string | null)[] = [];
  for (const params of configurations) {
    try {
      keys.push(await quantizer.effectiveKey(parseParams(params), control));
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      keys.push(null);
    }
  }
  return keys;
}

type ModelWithBytes = BuiltModel & { bytes: Uint8Array };

export async function build(
  context: TrialContext,
  params: JsonObject | null,
  control: Control,
  onPlan?: (plan: Plan) => void,
): Promise<ModelWithBytes> {
  if (!params) {
    const bytes = context.floatBytes();
    return { bytes, hash: context.studyInputs.model.hash, sizeBytes: bytes.length, warnings: [] };
  }
  control.progress("quantizing", 0, 1);
  const { model, plan, coverage, warnings } = await context.quantizer.quantize(parseParams(params), control);
  onPlan?.(plan);
  const bytes = encodeModel(model);
  return { bytes, hash: hashBytes(bytes), sizeBytes: bytes.length, coverage, warnings };
}

export async function buildWithScales(
  context: TrialContext,
  params: JsonObject | null,
  control: Control,
): Promise<ModelWithBytes & { scales: ScalesTable }> {
  let scales: ScalesTable = { activations: [], weights: [] };
  const model = await build(context, params, control, (plan) => {
    scales = scalesOf(plan);
  });
  return { ...model, scales };
}

async function scoreBytes(
  context: TrialContext,
  job: TrialJob,
  bytes: Uint8Array,
  control: Control,
  threads?: number,
): Promise<Score> {
  const { metrics, incumbent, samples } = job;
  if (metrics.length === 0) return { values: {}, terms: {}, samples: 0, pruned: false };
  const [data, reference] = [context.evaluation(), context.reference(metrics)];
  // A trial that can't be pruned will read every batch. Computing them now spares holding both models' sessions at once.
  await reference.prepare(incumbent ? 1 : batchesFor(data, samples), control);
  const scoreWith = (run: ScoreJob["run"]): Promise<Score> =>
    score({ run, data, reference, metrics, incumbent, samples, control });
  if (!job.params) return scoreWith(async (_batch, exact) => exact);
  control.progress("loading", 0, 1);
  const session = await context.openSession(bytes, threads);
  try {
    let outputs: Tensors = {};
    return await scoreWith(async ({ feeds }, exact) => {
      discard(Object.values(outputs));
      outputs = await session.run(feeds, Object.keys(exact));
      return outputs;
    });
  } finally {
    await session.release();
  }
}

/** Runs one trial: quantizes the model, and scores exactly the bytes that would be saved. */
export async function trial(
  context: TrialContext,
  job: TrialJob,
  control: Control,
): Promise<TrialResult & { model: ModelWithBytes }> {
  const model = await build(context, job.params, control);
  const { machine } = context;
  const worker = `${machine.host}/${process.pid}/${threadId}`;
  return { model, score: await scoreBytes(context, job, model.bytes, control), machine, worker };
}

interface TimingJob {
  bytes: Uint8Array;
  budgetMs: number;
  /** Whether to time one sample, in place of one batch. */
  oneSample?: boolean;
  /** The path of the model to compare with, in place of the float one. */
  against?: string;
}

/** A budget is decided by a sample's timing, so that gets more rounds than a batch's. */
const SAMPLE_ROUNDS = 9;

/** Measures a model's latency on one thread, alternating its runs with the float model's. */
export async function time(context: TrialContext, job: TimingJob, control: Control): Promise<Timing> {
  control.progress("timing", 0, 1);
  const { model, runtime, evaluation } = context.studyInputs;
  const feeds = job.oneSample && evaluation ? context.firstBatch(evaluation, 1) : context.evaluation().batch(0).feeds;
  const rounds = job.oneSample ? SAMPLE_ROUNDS : undefined;
  return withSession(job.against ?? model.path, { runtime }, (other) =>
    withSession(job.bytes, { runtime }, (candidate) =>
      timeAgainst(other, candidate, feeds, job.budgetMs, control, rounds),
    ),
  );
}

/** Has this thread help to compute the float model's outputs on the evaluation data. */
export async function runFloat(context: TrialContext, metrics: MetricName[], control: Control): Promise<void> {
  await context.reference(metrics).prepare(Infinity, control);
}

/** Scores a model that has been built already. */
export function rescore(
  context: TrialContext,
  input: { job: TrialJob; bytes: Uint8Array; threads: number },
  control: Control,
): Promise<Score> {
  return scoreBytes(context, input.job, input.bytes, control, input.threads);
}

/** Has this thread compute the passes over the calibration data that a trial with these parameters will need. */
export async function prefetch({ quantizer }: TrialContext, given: JsonObject, control: Control): Promise<void> {
  const params = parseParams(given);
  if (layerScheme(params).activation) await quantizer.plan(params, control);
  else await quantizer.channelRanges(params, control);
  if (params.algorithms === "gptq" && params.gptq_params?.sequential === false)
    await quantizer.conditionalShares(params, control);
}
