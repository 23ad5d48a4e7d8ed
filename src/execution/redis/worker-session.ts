import { setMaxListeners } from "node:events";
import { type Job, WaitingError, Worker } from "bullmq";
import type { Redis } from "ioredis";
import { gain } from "../../evaluation/metrics/metric.js";
import { METRICS } from "../../evaluation/metrics/metrics.js";
import { columnMeans } from "../../evaluation/pruner.js";
import type { TrialJob, TrialResult } from "../../trial/job.js";
import { pause, tryFor, unlessStopped } from "../../util/control.js";
import { isDiskError, messageOf } from "../../util/errors.js";
import { showNumber, showSeconds } from "../../util/words.js";
import type { Reporter } from "../events.js";
import type { TaskHooks, TrialRunner } from "../runner.js";
import { jobSchema, type News, type Outcome, outcomeSchema, read, write } from "./messages.js";
import { QUEUE_NAME, type StudyKeys } from "./redis-keys.js";
import { sendBytes } from "./transfer.js";

/** After so many, the trial is more likely the cause than a bystander, and must not take every worker with it. */
const MOST_DEATHS = 3;
const PROGRESS_MS = 1000;
const LOOK_MS = 500;
const HAND_BACK_MS = 3000;

export interface WorkerSessionOptions {
  redis: Redis;
  keys: StudyKeys;
  leaseMs: number;
  slots: number;
  runner: TrialRunner;
  reporter: Reporter;
  /** Ends the shift. Trials that are running go back in the queue. */
  signal: AbortSignal;
}

/** Whether the coordinator may want the model itself: to time it, or to save it as the best so far. */
function isWanted({ params, timed, incumbent, metrics }: TrialJob, { score }: TrialResult): boolean {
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

/** A worker's time on one study. */
class WorkerSession {
  private readonly stopping = new AbortController();
  private readonly broken = new AbortController();
  private running = 0;

  constructor(private readonly options: WorkerSessionOptions) {
    setMaxListeners(0, this.stopping.signal);
  }

  async run(): Promise<void> {
    const { redis, keys, leaseMs, slots } = this.options;
    const signal = AbortSignal.any([this.options.signal, this.broken.signal]);
    // Trials run in other threads and processes, so this one is free to renew their locks however long they take.
    const worker = new Worker<unknown>(QUEUE_NAME, (job, token) => this.take(job, token), {
      connection: redis,
      prefix: keys.prefix,
      concurrency: slots,
      lockDuration: leaseMs,
      lockRenewTime: Math.round(leaseMs / 3),
      stalledInterval: Math.round(leaseMs / 3),
      maxStalledCount: Number.MAX_SAFE_INTEGER,
      runRetryDelay: LOOK_MS,
      skipVersionCheck: true,
      skipWaitingForReady: true,
    });
    // These are lost locks and connections. The coordinator queues again whatever they cost.
    worker.on("error", () => {});
    worker.on("failed", (_job, error) => this.options.reporter.warn(`A result was not sent: ${error.message}`));
    try {
      await unlessStopped(this.whileNeeded(signal), signal);
    } catch (error) {
      if (!signal.aborted) throw error;
    } finally {
      const closed = worker.close(redis.status !== "ready");
      this.stopping.abort();
      await tryFor(HAND_BACK_MS, closed);
    }
    if (this.broken.signal.aborted) throw this.broken.signal.reason;
  }

  /** What a dead coordinator left in the queue is still run, for it to collect when it is resumed. */
  private async whileNeeded(signal: AbortSignal): Promise<void> {
    const { redis, keys, leaseMs } = this.options;
    // Counted in looks, not by the clock: after an outage, the coordinator gets a whole lease to come back.
    for (let unneeded = 0; unneeded * LOOK_MS < leaseMs && !signal.aborted; await pause(LOOK_MS, signal)) {
      const needed = await redis.exists(this.running > 0 ? keys.kept : keys.alive);
      unneeded = needed ? 0 : unneeded + 1;
    }
  }

  private async take(job: Job<unknown>, token: string | undefined): Promise<void> {
    const { signal } = this.stopping;
    this.running++;
    try {
      await unlessStopped(this.answer(job), signal);
    } catch (error) {
      if (isDiskError(error)) this.broken.abort(error);
      else if (!signal.aborted) throw error;
      await job.moveToWait(token).catch(() => {});
      throw new WaitingError();
    } finally {
      this.running--;
    }
  }

  private async answer({ id = "", data, stalledCounter }: Job<unknown>): Promise<void> {
    const { redis, keys, reporter } = this.options;
    if (await redis.exists(keys.outcome(id))) return;
    const started = performance.now();
    const outcome: Outcome =
      stalledCounter >= MOST_DEATHS
        ? { error: `${stalledCounter} workers died while they ran it` }
        : await this.attempt(id, data);
    this.stopping.signal.throwIfAborted();
    // The first outcome stands, so a late or doubled one changes nothing.
    await redis.set(keys.outcome(id), write(outcomeSchema, outcome), "NX");
    await this.tell({ type: "ended", job: id });
    reporter.note(`trial (${showSeconds((performance.now() - started) / 1000)}): ${describeOutcome(outcome)}`);
  }

  private async attempt(id: string, data: unknown): Promise<Outcome> {
    const { redis, keys, runner } = this.options;
    const { signal } = this.stopping;
    try {
      const job = read(jobSchema, data, "the job");
      const result = await runner.run({ ...job, timed: false }, { signal, onProgress: this.progressOf(id) });
      const { bytes, hash } = result.model;
      if (bytes && isWanted(job, result) && !signal.aborted) {
        // If Redis has no room for it, the coordinator builds it again.
        await sendBytes(redis, keys.model(id, hash), bytes).catch(() => redis.unlink(keys.model(id, hash)));
      }
      return { result };
    } catch (error) {
      if (signal.aborted || isDiskError(error)) throw error;
      return { error: messageOf(error) };
    }
  }

  private progressOf(job: string): TaskHooks["onProgress"] {
    let toldAt = performance.now();
    return (step, done, total) => {
      if (performance.now() - toldAt < PROGRESS_MS || this.options.redis.status !== "ready") return;
      toldAt = performance.now();
      this.tell({ type: "step", job, step, done, total }).catch(() => {});
    };
  }

  private tell(news: News): Promise<unknown> {
    return this.options.redis.publish(this.options.keys.news, JSON.stringify(news));
  }
}

/** Runs a study's trials until `signal` aborts or the study needs no more. Rejects if this machine's disk fails. */
export function runWorkerSession(options: WorkerSessionOptions): Promise<void> {
  return new WorkerSession(options).run();
}
