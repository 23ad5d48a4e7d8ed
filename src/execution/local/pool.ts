import { existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { availableParallelism, hostname } from "node:os";
import { dirname, join } from "node:path";
import { Piscina } from "piscina";
import type { StudyInputs } from "../../trial/job.js";
import type { WorkerEnvironment } from "../../trial/trial-context.js";
import { Cancelled, codeOf, InputError, messageOf, TempFilesRemoved } from "../../util/errors.js";
import { makeFolder, makeTempFolder, packagePath, unmakeFolder } from "../../util/files.js";
import { hashBytes } from "../../util/hash.js";
import { isCacheFile } from "../../util/step-cache.js";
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
      const output = await this.watchingFiles(studyInputs, async () => {
        const answer = await reply.catch((error: unknown) => this.afterThreadDied(error));
        // A thread opens no files but the temporary ones.
        if ("error" in answer && answer.error.code === "ENOENT") throw new TempFilesRemoved(this.folder, answer.error);
        return unwrap(answer);
      });
      return output as TaskOutput<Name>;
    } finally {
      this.active.delete(id);
      hooks.signal?.removeEventListener("abort", stop);
    }
  }

  /** Runs `work`, and throws `TempFilesRemoved` if its files have gone, as neither its result nor its error then counts. */
  async watchingFiles<Result>(studyInputs: StudyInputs, work: () => Promise<Result>): Promise<Result> {
    const { model, calibration, evaluation } = studyInputs;
    const { scratch, cache } = this.environment;
    const needed = [scratch, cache.results, model.path, calibration?.path ?? [], evaluation?.path ?? []].flat();
    const check = (cause?: unknown): void => {
      if (!needed.every((path) => existsSync(path))) throw new TempFilesRemoved(this.folder, cause);
    };
    const result = await work().catch((error: unknown) => {
      if (error instanceof Cancelled) throw error;
      check(error);
      // The runtime gives no code for a file of cached weights that is gone.
      const namesCache = messageOf(error).includes(cache.results) && /No such file|not exist/i.test(messageOf(error));
      throw namesCache ? new TempFilesRemoved(this.folder, error) : error;
    });
    check();
    return result;
  }

  private get folder(): string {
    return dirname(this.environment.cache.results);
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

interface WorkspaceOptions {
  /** The folder for the cache and scratch files. By default it is a temporary one, which `close` removes. */
  folder?: string;
  jobs: number;
  /** The number of threads that each job evaluates with. The default is cores ÷ jobs. */
  threads?: number;
}

const OWN_PREFIX = `run-${hashBytes(hostname()).slice(0, 8)}-`;

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === "EPERM";
  }
}

/** Removes the scratch folders that killed processes of this machine left behind. */
function removeStaleScratch(folder: string): void {
  for (const name of readdirSync(folder).filter((each) => each.startsWith(OWN_PREFIX))) {
    const pid = Number.parseInt(name.slice(OWN_PREFIX.length), 10);
    if (!isAlive(pid)) rmSync(join(folder, name), { recursive: true, force: true });
  }
}

/** Removes the folder of a closed `Workspace`, except for any files that others have put there. */
export function removeWorkspace(folder: string): void {
  const cache = join(folder, "cache");
  const removeFrom = (parent: string, isOwn: (name: string) => boolean): void => {
    for (const name of existsSync(parent) ? readdirSync(parent).filter(isOwn) : [])
      rmSync(join(parent, name), { recursive: true, force: true });
    unmakeFolder(parent, parent);
  };
  removeFrom(cache, isCacheFile);
  removeFrom(folder, (name) => /^run-[0-9a-f]{8}-\d+-\w{6}$/.test(name));
}

/** A pool of threads, with the folders that they work in. */
export class Workspace {
  readonly pool: Pool;
  /** A scratch folder that only this process uses. */
  readonly scratch: string;
  private readonly disposable: string;

  constructor({ folder, jobs, threads }: WorkspaceOptions) {
    const root = folder ?? makeTempFolder();
    const results = join(root, "cache");
    makeFolder(results);
    removeStaleScratch(root);
    this.scratch = mkdtempSync(join(root, `${OWN_PREFIX}${process.pid}-`));
    this.disposable = folder ? this.scratch : root;
    this.pool = new Pool(jobs, {
      cache: { results, claims: join(this.scratch, "claims") },
      scratch: this.scratch,
      threads: threads ?? Math.max(1, Math.floor(availableParallelism() / jobs)),
    });
  }

  async close(): Promise<void> {
    await this.pool.close();
    rmSync(this.disposable, { recursive: true, force: true });
  }
}
