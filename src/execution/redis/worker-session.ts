import { setMaxListeners } from "node:events";
import { type Job, WaitingError, Worker } from "bullmq";
import type { Redis } from "ioredis";
import { gain } from "../../evaluation/metrics/metric.js";
import { METRICS } from "../../evaluation/metrics/metrics.js";
import { columnMeans } from "../../evaluation/pruner.js";
import type { TrialJob, TrialResult } from "../../trial/job.js";
import { pause, tryFor, unlessStopped } from "../../util/control.js";
import { isMachineFault, messageOf } from "../../util/errors.js";
import { showNumber, showSeconds } from "../../util/words.js";
import type { Reporter } from "../events.js";
import type { TaskHooks, TrialRunner } from "../runner.js";
import { QUEUE_NAME, type StudyKeys } from "./connection.js";
import { jobSchema, type Outcome, outcomeSchema, read, type WorkerMessage, write } from "./messages.js";
import { sendBytes } from "./transfer.js";

/** A trial fails after this many worker crashes, so that one bad trial can't bring down every worker. */
const MAX_CRASHES = 3;
const PROGRESS_MS = 1000;
const POLL_INTERVAL_MS = 500;
const REQUEUE_TIMEOUT_MS = 3000;

interface WorkerSessionOptions {
  redis: Redis;
  keys: StudyKeys;
  leaseMs: number;
  slots: number;
  runner: TrialRunner;
  reporter: Reporter;
  /** Aborting this signal ends the session, and puts the running trials back in the queue. */
  signal: AbortSignal;
}

/** Whether the coordinator may need the model's bytes, to time it or to save it as the best so far. */
function shouldSendModel({ params, timed, incumbent, metrics }: TrialJob, { score }: TrialResult): boolean {
  if (!params || score.pruned) return false;
  const value = score.values[metrics[0]];
  if (timed || !incumbent || value === undefined) return true;
  const toBeat = METRICS[metrics[0]].value(columnMeans(incumbent.terms, incumbent.terms.length / score.samples));
  return !(gain(value, toBeat, incumbent.direction) < 0);
}

function describeOutcome(outcome: Outcome): string {
  if ("error" in outcome) return `failed: ${outcome.error}`;
  const { score, evaluation } = outcome.result;
  const value = evaluation?.value ?? Object.values(score.values)[0];
  return score.pruned ? "pruned" : value === undefined ? "done" : showNumber(value);
}

/** Takes one study's jobs from its BullMQ queue, runs them, and stores their outcomes. */
export class WorkerSession {
  private readonly stopping = new AbortController();
  private readonly failed = new AbortController();
  private running = 0;

  constructor(private readonly options: WorkerSessionOptions) {
    setMaxListeners(0, this.stopping.signal);
  }

  /** Runs trials until `signal` aborts or the study needs no more. Rejects if this machine's disk fails. */
  async run(): Promise<void> {
    const { redis, keys, leaseMs, slots } = this.options;
    const signal = AbortSignal.any([this.options.signal, this.failed.signal]);
    // Trials run in other threads and processes, so this thread is always free to renew the jobs' locks.
    const worker = new Worker<unknown>(QUEUE_NAME, (job, token) => this.processJob(job, token), {
      connection: redis,
      prefix: keys.prefix,
      concurrency: slots,
      lockDuration: leaseMs,
      lockRenewTime: Math.round(leaseMs / 3),
      stalledInterval: Math.round(leaseMs / 3),
      maxStalledCount: Number.MAX_SAFE_INTEGER,
      runRetryDelay: POLL_INTERVAL_MS,
      skipVersionCheck: true,
      skipWaitingForReady: true,
    });
    // These errors are lost locks and connections. The coordinator queues the affected jobs again.
    worker.on("error", () => {});
    worker.on("failed", (_job, error) => this.options.reporter.warn(`A result was not sent: ${error.message}`));
    try {
      await unlessStopped(this.whileNeeded(signal), signal);
    } catch (error) {
      if (!signal.aborted) throw error;
    } finally {
      const closed = worker.close(redis.status !== "ready");
      this.stopping.abort();
      await tryFor(REQUEUE_TIMEOUT_MS, closed);
    }
    if (this.failed.signal.aborted) throw this.failed.signal.reason;
  }

  /** Resolves once the coordinator is gone. Its queued jobs still run first, for it to collect when it is resumed. */
  private async whileNeeded(signal: AbortSignal): Promise<void> {
    const { redis, keys, leaseMs } = this.options;
    // Count polls rather than time, so that the coordinator gets a whole lease to come back after a Redis outage.
    for (
      let unneeded = 0;
      unneeded * POLL_INTERVAL_MS < leaseMs && !signal.aborted;
      await pause(POLL_INTERVAL_MS, signal)
    ) {
      const needed = await redis.exists(this.running > 0 ? keys.kept : keys.alive);
      unneeded = needed ? 0 : unneeded + 1;
    }
  }

  private async processJob(job: Job<unknown>, token: string | undefined): Promise<void> {
    const { signal } = this.stopping;
    this.running++;
    try {
      await unlessStopped(this.storeOutcome(job), signal);
    } catch (error) {
      if (isMachineFault(error)) this.failed.abort(error);
      else if (!signal.aborted) throw error;
      await job.moveToWait(token).catch(() => {});
      throw new WaitingError();
    } finally {
      this.running--;
    }
  }

  private async storeOutcome({ id = "", data, stalledCounter }: Job<unknown>): Promise<void> {
    const { redis, keys, reporter } = this.options;
    if (await redis.exists(keys.outcome(id))) return;
    const started = performance.now();
    const outcome: Outcome =
      stalledCounter >= MAX_CRASHES
        ? { error: `${stalledCounter} workers died while they ran it` }
        : await this.runTrial(id, data);
    this.stopping.signal.throwIfAborted();
    // NX keeps the first outcome, so that a late or duplicate one changes nothing.
    await redis.set(keys.outcome(id), write(outcomeSchema, outcome), "NX");
    await this.publish({ type: "ended", job: id });
    reporter.note(`trial (${showSeconds((performance.now() - started) / 1000)}): ${describeOutcome(outcome)}`);
  }

  private async runTrial(id: string, data: unknown): Promise<Outcome> {
    const { redis, keys, runner } = this.options;
    const { signal } = this.stopping;
    try {
      const job = read(jobSchema, data, "the job");
      const result = await runner.run({ ...job, timed: false }, { signal, onProgress: this.progressOf(id) });
      const { bytes, hash } = result.model;
      if (bytes && shouldSendModel(job, result) && !signal.aborted) {
        // If Redis has no room for the model, the coordinator rebuilds it.
        await sendBytes(redis, keys.model(id, hash), bytes).catch(() => redis.unlink(keys.model(id, hash)));
      }
      return { result };
    } catch (error) {
      if (signal.aborted || isMachineFault(error)) throw error;
      return { error: messageOf(error) };
    }
  }

  private progressOf(job: string): TaskHooks["onProgress"] {
    let publishedAt = performance.now();
    return (step, done, total) => {
      if (performance.now() - publishedAt < PROGRESS_MS || this.options.redis.status !== "ready") return;
      publishedAt = performance.now();
      this.publish({ type: "step", job, step, done, total }).catch(() => {});
    };
  }

  private publish(message: WorkerMessage): Promise<unknown> {
    return this.options.redis.publish(this.options.keys.channel, JSON.stringify(message));
  }
}
