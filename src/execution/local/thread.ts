import { parentPort } from "node:worker_threads";
import type { StudyInputs } from "../../trial/job.js";
import { TrialContext, type WorkerEnvironment } from "../../trial/trial-context.js";
import type { Control } from "../../util/control.js";
import { Cancelled, codeOf, messageOf } from "../../util/errors.js";
import { canonicalJson } from "../../util/json.js";
import { TASKS, type TaskName } from "./tasks.js";

/*
 * The entry point of a pool thread.
 */

export interface Request {
  id: number;
  task: TaskName;
  input: unknown;
  studyInputs: StudyInputs;
  environment: WorkerEnvironment;
  /** Shared with the caller, who sets it to 1. Ending a thread by force would abort the process. */
  stop: Int32Array;
}

/** Errors lose their class between threads, so they travel as data. */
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
    return {
      error: { name: error instanceof Error ? error.name : "", message: messageOf(error), code: codeOf(error) },
    };
  }
}
