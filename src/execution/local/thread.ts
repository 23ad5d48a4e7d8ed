// The entry point of a pool thread. It runs one task at a time, and keeps the study's `TrialContext` between tasks.

import { parentPort } from "node:worker_threads";
import { kernelTimes } from "../../sensitivity/kernel-times.js";
import { layerCosts } from "../../sensitivity/layer-costs.js";
import { layerStatistics } from "../../sensitivity/layer-statistics.js";
import { outline } from "../../sensitivity/outline.js";
import { probe } from "../../sensitivity/probe.js";
import { weightCosts } from "../../sensitivity/weight-costs.js";
import {
  build,
  buildWithScales,
  describe,
  effectiveKeys,
  prefetch,
  rescore,
  runFloat,
  time,
  trial,
} from "../../trial/build-and-score.js";
import type { StudyInputs } from "../../trial/job.js";
import { TrialContext, type WorkerEnvironment } from "../../trial/trial-context.js";
import { inferParamsFromModel } from "../../trial/warm-start/from-model.js";
import { transferTrials } from "../../trial/warm-start/from-study.js";
import type { Control } from "../../util/control.js";
import { Cancelled, codeOf, messageOf } from "../../util/errors.js";
import { canonicalJson } from "../../util/json.js";

/** Everything that a pool thread can be asked to do. */
const TASKS = {
  describe,
  effectiveKeys,
  runFloat,
  build,
  buildWithScales,
  trial,
  time,
  transferTrials,
  inferParamsFromModel,
  outline,
  probe,
  weightCosts,
  layerCosts,
  kernelTimes,
  prefetch,
  rescore,
  layerStatistics,
};

export type TaskName = keyof typeof TASKS;
export type TaskInput<Name extends TaskName> = Parameters<(typeof TASKS)[Name]>[1];
export type TaskOutput<Name extends TaskName> = Awaited<ReturnType<(typeof TASKS)[Name]>>;

export interface Request {
  id: number;
  task: TaskName;
  input: unknown;
  studyInputs: StudyInputs;
  environment: WorkerEnvironment;
  /** The caller sets this shared flag to 1 to cancel the task. Terminating the thread would abort the process. */
  stop: Int32Array;
}

/** A task's output or error. Errors lose their class between threads, so they are sent as plain data. */
export type Reply = { output: unknown } | { error: { name: string; message: string; code?: string } };

export interface ProgressMessage {
  id: number;
  progress: Parameters<Control["progress"]>;
}

const PROGRESS_EVERY_MS = 50;

function controlFor({ id, stop }: Request): Control {
  let last = { step: "", at: 0 };
  return {
    check() {
      if (Atomics.load(stop, 0)) throw new Cancelled("it was stopped");
    },
    progress(step, done, total) {
      const at = performance.now();
      if (step === last.step && at - last.at < PROGRESS_EVERY_MS) return;
      last = { step, at };
      parentPort?.postMessage({ id, progress: [step, done, total] } satisfies ProgressMessage);
    },
  };
}

let current: { key: string; context: TrialContext } | undefined;

function contextFor({ studyInputs, environment }: Request): TrialContext {
  const key = canonicalJson([studyInputs, environment]);
  if (current?.key !== key) {
    current?.context.close();
    current = { key, context: new TrialContext(studyInputs, environment) };
  }
  return current.context;
}

export default async function serve(request: Request): Promise<Reply> {
  const task = TASKS[request.task] as (context: TrialContext, input: unknown, control: Control) => Promise<unknown>;
  try {
    const control = controlFor(request);
    control.check();
    return { output: await task(contextFor(request), request.input, control) };
  } catch (error) {
    const name = error instanceof Error ? error.name : "";
    return { error: { name, message: messageOf(error), code: codeOf(error) } };
  }
}
