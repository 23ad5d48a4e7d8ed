import { parentPort } from "node:worker_threads";
import type { Control } from "../../common/control.js";
import { Cancelled, codeOf, messageOf } from "../../common/errors.js";
import { canonicalJson } from "../../common/json.js";
import type { Materials } from "./job.js";
import { TASKS, type TaskName } from "./tasks.js";
import { type Site, Workbench } from "./workbench.js";

/*
 * The entry point of a pool thread.
 */

export interface Request {
  id: number;
  task: TaskName;
  input: unknown;
  materials: Materials;
  site: Site;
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

let current: { key: string; bench: Workbench } | undefined;

function benchFor({ materials, site }: Request): Workbench {
  const key = canonicalJson([materials, site]);
  if (current?.key !== key) {
    current?.bench.close();
    current = { key, bench: new Workbench(materials, site) };
  }
  return current.bench;
}

export default async function serve(request: Request): Promise<Reply> {
  const task = TASKS[request.task] as (bench: Workbench, input: unknown, control: Control) => Promise<unknown>;
  try {
    const control = controlFor(request);
    control.check();
    return { output: await task(benchFor(request), request.input, control) };
  } catch (error) {
    return {
      error: { name: error instanceof Error ? error.name : "", message: messageOf(error), code: codeOf(error) },
    };
  }
}
