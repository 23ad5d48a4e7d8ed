import { Queue } from "bullmq";
import type { StoredFile } from "../../data/core/dataset.js";
import type { Machine } from "../../trial/job.js";
import { pause, tryFor, unlessStopped } from "../../util/control.js";
import { messageOf } from "../../util/errors.js";
import { counted } from "../../util/words.js";
import type { Reporter } from "../events.js";
import type { TaskHooks } from "../runner.js";
import { type Connection, ENDINGS, keptStudies, QUEUE_NAME, STUDIES, type StudyKeys } from "./connection.js";
import { type Manifest, manifestSchema, read, type WorkerStatus, workerMessageSchema, write } from "./messages.js";
import { sendFile } from "./transfer.js";

const SYNC_INTERVAL_MS = 500;
/** How long the results of a killed coordinator's study stay in Redis, for it to collect when it is resumed. */
const KEPT_SECONDS = 7 * 86_400;
const SHUTDOWN_TIMEOUT_MS = 2000;

/** What a coordinator puts in Redis for workers to find. */
export interface PublishedStudy {
  keys: StudyKeys;
  manifest: Manifest;
  files: StoredFile[];
}

interface PendingJob {
  job: string;
  outcome: Promise<string>;
  settle(outcome: string): void;
  onProgress: TaskHooks["onProgress"];
}

/**
 * The coordinator's side of the queue. Redis may lose data at any time, so a periodic sync restores whatever is missing
 * of the study and its pending jobs, and collects outcomes whose notification was lost.
 */
export class Dispatcher {
  private readonly queue: Queue<string>;
  private readonly pending = new Map<string, PendingJob>();
  private readonly closing = new AbortController();
  private discarded: string[] = [];
  private syncLoop?: Promise<void>;
  private workerCheckTimer?: NodeJS.Timeout;

  constructor(
    private readonly connection: Connection,
    private readonly study: PublishedStudy,
    private readonly registry: WorkerRegistry,
    private readonly reporter: Reporter,
  ) {
    this.queue = new Queue<string>(QUEUE_NAME, {
      connection: connection.redis,
      prefix: study.keys.prefix,
      skipVersionCheck: true,
      skipWaitingForReady: true,
      streams: { events: { maxLen: 100 } },
      defaultJobOptions: { removeOnComplete: true, removeOnFail: true },
    }).on("error", () => {});
  }

  /** Offers the study to workers. */
  async open(): Promise<void> {
    const { redis, listener } = this.connection;
    listener.on("message", (_channel, text) => this.warnOnError(this.onMessage(text)));
    await listener.subscribe(this.study.keys.channel);
    await this.publishStudy();
    await keptStudies(redis);
    if (this.closing.signal.aborted) return;
    this.syncLoop = this.syncUntilClosed();
    this.workerCheckTimer = setInterval(() => this.warnOnError(this.checkWorkers()), SYNC_INTERVAL_MS);
  }

  /** Queues a job and resolves to its first outcome, which a worker may have stored before this process started. */
  submit(id: string, job: string, onProgress: TaskHooks["onProgress"]): Promise<string> {
    const open = this.pending.get(id);
    if (open) return open.outcome;
    let settle: PendingJob["settle"] = () => {};
    const outcome = new Promise<string>((resolve) => {
      settle = resolve;
    });
    this.pending.set(id, { job, outcome, settle, onProgress });
    this.warnOnError(this.enqueue(id));
    return outcome;
  }

  /** Deletes keys at the next sync. By then, their content is safely in the study's database. */
  discard(...keys: string[]): void {
    this.discarded.push(...keys);
  }

  /** Withdraws the study and deletes its keys. If Redis is down, another process deletes them once they expire. */
  async close(): Promise<void> {
    this.closing.abort();
    clearInterval(this.workerCheckTimer);
    this.pending.clear();
    if (this.connection.redis.status === "ready") await tryFor(5 * SHUTDOWN_TIMEOUT_MS, this.withdraw());
    await tryFor(SHUTDOWN_TIMEOUT_MS, this.queue.close());
  }

  private async withdraw(): Promise<void> {
    const { redis } = this.connection;
    const { keys } = this.study;
    await this.syncLoop;
    await redis.del(keys.kept, keys.alive, keys.manifest);
    await redis.publish(ENDINGS, keys.id);
    // Wait for the workers to leave first, because they may still write keys.
    const timeout = AbortSignal.timeout(SHUTDOWN_TIMEOUT_MS);
    while (this.registry.serving().length > 0 && !timeout.aborted) await pause(10, timeout);
    await keys.sweep(redis);
  }

  private async syncUntilClosed(): Promise<void> {
    const { signal } = this.closing;
    for (await pause(SYNC_INTERVAL_MS, signal); !signal.aborted; await pause(SYNC_INTERVAL_MS, signal)) {
      await this.warnOnError(unlessStopped(this.sync(), signal));
    }
  }

  private async sync(): Promise<void> {
    const { redis } = this.connection;
    const discarded = this.discarded;
    this.discarded = [];
    if (discarded.length > 0) await redis.unlink(discarded);
    await this.publishStudy();
    const restore = async (id: string): Promise<void> => {
      if (await redis.exists(this.queue.toKey(id))) await this.collect(id);
      else await this.enqueue(id);
    };
    await Promise.all([...this.pending.keys()].map(restore));
  }

  private async checkWorkers(): Promise<void> {
    // While Redis is down no heartbeat can arrive, so silence says nothing about a worker.
    if (this.connection.redis.status === "ready") this.registry.checkWorkers(this.pending.size > 0);
  }

  private async publishStudy(): Promise<void> {
    const { redis } = this.connection;
    const { keys, manifest, files } = this.study;
    const { signal } = this.closing;
    if (signal.aborted) return;
    const [, , , published] = await Promise.all([
      redis.set(keys.kept, 1, "EX", KEPT_SECONDS),
      redis.set(keys.alive, 1, "PX", manifest.leaseMs + SYNC_INTERVAL_MS),
      redis.sadd(STUDIES, keys.id),
      redis.exists(keys.manifest),
    ]);
    if (published) return;
    for (const { hash, path } of files) await sendFile(redis, keys.file(hash), path, signal);
    await redis.set(keys.manifest, write(manifestSchema, manifest));
  }

  private async enqueue(id: string): Promise<void> {
    await this.collect(id);
    const entry = this.pending.get(id);
    if (entry) await this.queue.add("trial", entry.job, { jobId: id });
  }

  private async collect(id: string): Promise<void> {
    const outcome = await this.connection.redis.get(this.study.keys.outcome(id));
    if (outcome === null) return;
    this.pending.get(id)?.settle(outcome);
    this.pending.delete(id);
  }

  private async onMessage(text: string): Promise<void> {
    const message = read(workerMessageSchema, text, "a worker's message");
    if (message.type === "status") this.registry.update(message, this.closing.signal.aborted);
    if (message.type === "step") this.pending.get(message.job)?.onProgress?.(message.step, message.done, message.total);
    if (message.type === "ended" && this.pending.has(message.job)) await this.collect(message.job);
  }

  /** Reports a failure as a warning only, because the next sync tries the work again. */
  private warnOnError(work: Promise<void>): Promise<void> {
    return work.catch((error: unknown) => {
      if (!this.closing.signal.aborted)
        this.reporter.warn(`The queue at ${this.connection.shown}: ${messageOf(error)}`);
    });
  }
}

const FIRST_REMINDER_MS = 3000;
const REMINDER_MS = 60_000;

interface WorkerRegistryOptions {
  reporter: Reporter;
  /** The queue's address, without its password. */
  shown: string;
  leaseMs: number;
  jobs: number;
  /** The coordinator's own machine. */
  machine: Machine;
}

function describeMachine({ cpu, runtime }: Machine): string {
  return `${cpu.model}${cpu.exact_int8 === false ? " without VNNI" : ""} (${runtime})`;
}

/** Tracks workers by their heartbeats, and tells the user when they join, leave, refuse or are missing. */
export class WorkerRegistry {
  private readonly workers = new Map<string, WorkerStatus & { lastSeen: number }>();
  private remindAt?: number;
  private reminded = false;
  private reportedIdleSlots = false;

  constructor(private readonly options: WorkerRegistryOptions) {}

  serving(): WorkerStatus[] {
    return [...this.workers.values()].filter(({ state }) => state === "serving");
  }

  /** Records a worker's heartbeat. Once the study is `over`, changes of state are no longer reported. */
  update(status: WorkerStatus, over: boolean): void {
    const { reporter, machine: own } = this.options;
    const { worker, state, slots, machine, reason } = status;
    const before = this.workers.get(worker)?.state;
    if (state === "left") this.workers.delete(worker);
    else this.workers.set(worker, { ...status, lastSeen: performance.now() });
    if (state === before || over) return;
    if (state === "refusing") reporter.warn(`Worker ${worker} can't take this study: ${reason}`);
    if (state === "left" && before === "serving") reporter.note(`Worker ${worker} left.`);
    if (state !== "serving") return;
    reporter.note(`Worker ${worker} joined, with ${counted(slots, "job")}.`);
    if (machine && describeMachine(machine) !== describeMachine(own)) {
      reporter.warn(
        `Mixed hardware or runtimes: a worker has ${describeMachine(machine)}, and this machine ${describeMachine(own)}. ` +
          "The same model can score differently on each.",
      );
    }
  }

  /** Drops silent workers, and warns if trials are `waiting` with no worker to run them. Call it periodically. */
  checkWorkers(waiting: boolean): void {
    const now = performance.now();
    for (const { worker, state, lastSeen } of this.workers.values()) {
      if (now - lastSeen < this.options.leaseMs) continue;
      this.workers.delete(worker);
      if (state === "serving") this.options.reporter.note(`Worker ${worker} went silent; its trials will run again.`);
    }
    const slots = this.serving().reduce((sum, status) => sum + status.slots, 0);
    this.reportIdleSlots(slots);
    this.remindAt = waiting && slots === 0 ? (this.remindAt ?? now + FIRST_REMINDER_MS) : undefined;
    if (this.remindAt === undefined || now < this.remindAt) return;
    this.remindAt = now + REMINDER_MS;
    this.reportNoWorker();
  }

  private reportIdleSlots(slots: number): void {
    const { jobs, reporter } = this.options;
    if (slots <= jobs || this.reportedIdleSlots) return;
    this.reportedIdleSlots = true;
    reporter.note(`The workers can run ${slots} trials at once, but n_jobs is ${jobs}. Raise --jobs to use them all.`);
  }

  private reportNoWorker(): void {
    const { reporter, shown } = this.options;
    const busy = [...this.workers.values()].filter(({ state }) => state === "busy").length;
    const why = busy > 0 ? ` (${busy} busy with another)` : "";
    const message = `No worker is serving this study${why}. Waiting for one: quantsearch worker --queue ${shown}`;
    // Only the first reminder is a warning, which shows even with --quiet. It bypasses `reporter.warn` to stay out of
    // the summary, where it would be stale.
    reporter.emit({ type: this.reminded ? "note" : "warning", message });
    this.reminded = true;
  }
}
