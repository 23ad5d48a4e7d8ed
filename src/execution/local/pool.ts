import { rmSync } from "node:fs";
import { Piscina } from "piscina";
import type { StudyInputs } from "../../trial/job.js";
import type { WorkerEnvironment } from "../../trial/trial-context.js";
import { Cancelled, InputError } from "../../util/errors.js";
import { packagePath } from "../../util/files.js";
import type { TaskHooks } from "../runner.js";
import type { ProgressMessage, Reply, Request, TaskInput, TaskName, TaskOutput } from "./thread.js";

/** A pool of worker threads that run tasks. The threads start loading at once, so create the pool early. */
export class Pool {
  private readonly threads: Piscina<Request, Reply>;
  private readonly active = new Map<number, { hooks: TaskHooks; stop(): void; reply: Promise<Reply> }>();
  private sent = 0;

  constructor(
    readonly size: number,
    readonly environment: WorkerEnvironment,
  ) {
    // This must be set here: a thread's process.env is a copy, which the native runtime never sees.
    process.env.ORT_DISABLE_TELEMETRY ??= "1";
    this.threads = new Piscina({
      filename: packagePath("dist/execution/local/thread.js"),
      minThreads: size,
      maxThreads: size,
      // The parent's flags, such as --input-type or a test runner's loaders, can keep a thread from starting.
      execArgv: [],
    });
    this.threads.on("message", ({ id, progress }: ProgressMessage) => {
      this.active.get(id)?.hooks.onProgress?.(...progress);
    });
    // A thread's failure also rejects its task, and is handled there.
    this.threads.on("error", () => {});
  }

  async run<Name extends TaskName>(
    studyInputs: StudyInputs,
    task: Name,
    input: TaskInput<Name>,
    hooks: TaskHooks = {},
  ): Promise<TaskOutput<Name>> {
    const id = this.sent++;
    const flag = new Int32Array(new SharedArrayBuffer(4));
    const stop = (): void => void Atomics.store(flag, 0, 1);
    if (hooks.signal?.aborted) stop();
    hooks.signal?.addEventListener("abort", stop);
    const reply = this.threads.run({ id, task, input, studyInputs, environment: this.environment, stop: flag });
    this.active.set(id, { hooks, stop, reply });
    try {
      return unwrap(await reply.catch((error: unknown) => this.afterThreadDied(error))) as TaskOutput<Name>;
    } finally {
      this.active.delete(id);
      hooks.signal?.removeEventListener("abort", stop);
    }
  }

  /** Cancels the tasks and waits for them, because ending a thread while ONNX Runtime runs in it aborts the process. */
  async close(): Promise<void> {
    for (const { stop } of this.active.values()) stop();
    await Promise.allSettled([...this.active.values()].map(({ reply }) => reply));
    await this.threads.destroy();
  }

  private afterThreadDied(error: unknown): never {
    // Release the cache claims, or other threads would wait forever for the steps that the dead thread had claimed.
    rmSync(this.environment.cache.claims, { recursive: true, force: true });
    throw error;
  }
}

function unwrap(reply: Reply): unknown {
  if ("output" in reply) return reply.output;
  const { name, message, code } = reply.error;
  if (name === "Cancelled") throw new Cancelled(message);
  throw name === "InputError" ? new InputError(message) : Object.assign(new Error(message), { code });
}
