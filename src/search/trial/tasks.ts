import { threadId } from "node:worker_threads";
import type { Control } from "../../common/control.js";
import { hashBytes } from "../../common/hash.js";
import type { JsonObject } from "../../common/json.js";
import { type Timing, timeAgainst } from "../../evaluate/latency.js";
import { type Score, type ScoreJob, score } from "../../evaluate/score.js";
import { encodeModel } from "../../onnx/codec.js";
import type { Plan } from "../../quantize/plan.js";
import { type ScalesTable, scalesOf } from "../../quantize/scales.js";
import { parseParams } from "../../quantize/scheme/scheme.js";
import { discard } from "../../runtime/discard.js";
import { type Tensors, withSession } from "../../runtime/session.js";
import { layerStatistics } from "../analyze/layer-statistics.js";
import { outline } from "../analyze/outline.js";
import { probe } from "../analyze/probe.js";
import { weigh } from "../goal/weigh.js";
import { imitateModel } from "../warm-start/from-model.js";
import { carryTrials } from "../warm-start/from-study.js";
import { describe } from "./describe.js";
import type { BuiltModel, TrialJob, TrialResult } from "./job.js";
import type { Workbench } from "./workbench.js";

type WithBytes = BuiltModel & { bytes: Uint8Array };

async function build(
  bench: Workbench,
  params: JsonObject | null,
  control: Control,
  onPlan?: (plan: Plan) => void,
): Promise<WithBytes> {
  if (!params) {
    const bytes = bench.floatBytes();
    return { bytes, hash: bench.materials.model.hash, sizeBytes: bytes.length, warnings: [] };
  }
  control.progress("quantizing", 0, 1);
  const { model, plan, coverage, warnings } = await bench.quantizer.quantize(parseParams(params), control);
  onPlan?.(plan);
  const bytes = encodeModel(model);
  return { bytes, hash: hashBytes(bytes), sizeBytes: bytes.length, coverage, warnings };
}

async function buildWithScales(
  bench: Workbench,
  params: JsonObject | null,
  control: Control,
): Promise<WithBytes & { scales: ScalesTable }> {
  let scales: ScalesTable = { activations: [], weights: [] };
  const model = await build(bench, params, control, (plan) => {
    scales = scalesOf(plan);
  });
  return { ...model, scales };
}

async function scoreBytes(bench: Workbench, job: TrialJob, bytes: Uint8Array, control: Control): Promise<Score> {
  const { metrics, rival } = job;
  if (metrics.length === 0) return { values: {}, terms: {}, samples: 0, pruned: false };
  const reference = await bench.reference(control);
  const scoreWith = (run: ScoreJob["run"]): Promise<Score> =>
    score({ run, data: bench.evaluation(), reference, metrics, rival, control });
  if (!job.params) return scoreWith(async (_batch, exact) => exact);
  control.progress("loading", 0, 1);
  const session = await bench.openSession(bytes);
  try {
    let outputs: Tensors = {};
    return await scoreWith(async ({ feeds }) => {
      discard(Object.values(outputs));
      outputs = await session.run(feeds, reference.outputNames);
      return outputs;
    });
  } finally {
    await session.release();
  }
}

/** Quantizes, and scores the very bytes that would be saved. */
async function trial(bench: Workbench, job: TrialJob, control: Control): Promise<TrialResult & { model: WithBytes }> {
  const model = await build(bench, job.params, control);
  const { machine } = bench;
  const worker = `${machine.host}/${process.pid}/${threadId}`;
  return { model, score: await scoreBytes(bench, job, model.bytes, control), machine, worker };
}

/** One batch on one thread, in turns with the float model. */
async function time(
  bench: Workbench,
  input: { bytes: Uint8Array; budgetMs: number },
  control: Control,
): Promise<Timing> {
  control.progress("timing", 0, 1);
  const { model, runtime } = bench.materials;
  const { feeds } = bench.evaluation().batch(0);
  return withSession(model.path, { runtime }, (float) =>
    withSession(input.bytes, { runtime }, (candidate) => timeAgainst(float, candidate, feeds, input.budgetMs, control)),
  );
}

/** Lends a thread to the float model's pass over the evaluation data. */
async function runFloat(bench: Workbench, _input: null, control: Control): Promise<void> {
  await bench.reference(control);
}

/** Everything that a pool thread can be asked to do. */
export const TASKS = {
  describe,
  runFloat,
  build,
  buildWithScales,
  trial,
  time,
  carryTrials,
  imitateModel,
  outline,
  probe,
  weigh,
  layerStatistics,
};

export type TaskName = keyof typeof TASKS;
export type TaskInput<Name extends TaskName> = Parameters<(typeof TASKS)[Name]>[1];
export type TaskOutput<Name extends TaskName> = Awaited<ReturnType<(typeof TASKS)[Name]>>;
