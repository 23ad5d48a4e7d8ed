// The search's side of a distributed study: it publishes the study in Redis, and runs its trials as jobs on workers.

import { randomUUID } from "node:crypto";
import { statSync } from "node:fs";
import type { Config } from "../../config/config.js";
import { parseAddress } from "../../config/queue-address.js";
import type { StoredFile } from "../../data/core/dataset.js";
import { evaluatorHash } from "../../evaluation/evaluators/run-evaluator.js";
import type { Storage } from "../../optimizer/storage/storage.js";
import type { Machine, StudyInputs, TrialJob, TrialResult } from "../../trial/job.js";
import { unlessStopped } from "../../util/control.js";
import { Cancelled, InputError, messageOf } from "../../util/errors.js";
import { VERSION } from "../../util/files.js";
import { hashBytes, hashJson } from "../../util/hash.js";
import type { Reporter } from "../events.js";
import { TIMING_BUDGET_MS } from "../local/local-runner.js";
import type { Pool } from "../local/pool.js";
import { ReadWriteLock, type TaskHooks, type TrialRunner } from "../runner.js";
import { type Connection, connect, StudyKeys } from "./connection.js";
import { Dispatcher, type PublishedStudy, WorkerRegistry } from "./dispatcher.js";
import { jobSchema, type Manifest, outcomeSchema, read, type SharedFile, write } from "./messages.js";
import { receiveBytes } from "./transfer.js";

type CoordinatorSettings = Pick<Config, "study_name" | "search_evaluator" | "n_jobs" | "place">;

const LEASE_SECONDS = 10;

function leaseMs(): number {
  const seconds = Number(process.env.QUANTSEARCH_QUEUE_LEASE || LEASE_SECONDS);
  if (seconds >= 1 && seconds <= 3600) return Math.round(seconds * 1000);
  throw new InputError("QUANTSEARCH_QUEUE_LEASE: expected a number of seconds from 1 to 3600.");
}

function describeStudy(config: CoordinatorSettings, { studyInputs, store }: Study): PublishedStudy {
  const { study_name, search_evaluator } = config;
  const { model, calibration, evaluation } = studyInputs;
  const shared = ({ hash, path }: StoredFile): SharedFile => ({ hash, size: statSync(path).size });
  const manifest: Manifest = {
    version: VERSION,
    name: study_name,
    leaseMs: leaseMs(),
    evaluator: search_evaluator && evaluatorHash(search_evaluator),
    studyInputs: {
      ...studyInputs,
      model: shared(model),
      calibration: calibration && shared(calibration),
      evaluation: evaluation && shared(evaluation),
    },
  };
  // The name is stored in the database, so that a study finds its jobs again wherever it is resumed.
  const name = store.note("queue") ?? randomUUID();
  store.putNote("queue", name);
  const id = hashJson([name, VERSION, manifest.evaluator, manifest.studyInputs]).slice(0, 32);
  const files = [model, calibration ?? [], evaluation?.hash === calibration?.hash ? [] : (evaluation ?? [])].flat();
  return { keys: new StudyKeys(id), manifest, files };
}

interface Study {
  studyInputs: StudyInputs;
  store: Storage;
  /** The coordinator's own threads, which measure latency. */
  pool: Pool;
  machine: Machine;
}

/** Runs trials on remote workers. Latency is measured here, so that all timings come from one machine. */
class QueueRunner implements TrialRunner {
  readonly lock = new ReadWriteLock();

  constructor(
    private readonly connection: Connection,
    private readonly dispatcher: Dispatcher,
    private readonly keys: StudyKeys,
    private readonly study: Study,
  ) {}

  async run(job: TrialJob, hooks: TaskHooks): Promise<TrialResult> {
    const text = write(jobSchema, job);
    const id = `job-${hashBytes(text).slice(0, 32)}`;
    const reply = await unlessStopped(this.dispatcher.submit(id, text, hooks.onProgress), hooks.signal);
    const usedKeys = [this.keys.outcome(id)];
    try {
      const outcome = read(outcomeSchema, reply, "the worker's result");
      if ("error" in outcome) throw new Error(outcome.error);
      const { model, score } = outcome.result;
      if (score.pruned) return outcome.result;
      const key = this.keys.model(id, model.hash);
      usedKeys.push(key);
      const file = { hash: model.hash, size: model.sizeBytes };
      const bytes = await unlessStopped(receiveBytes(this.connection.redis, key, file), hooks.signal);
      const result: TrialResult = { ...outcome.result, model: { ...model, bytes } };
      return job.timed ? { ...result, timing: await this.lock.exclusive(() => this.time(job, bytes, hooks)) } : result;
    } finally {
      this.dispatcher.discard(...usedKeys);
    }
  }

  private async time(job: TrialJob, sent: Uint8Array | undefined, hooks: TaskHooks): Promise<TrialResult["timing"]> {
    const { pool, studyInputs } = this.study;
    const bytes = sent ?? (await pool.run(studyInputs, "build", job.params, hooks)).bytes;
    return pool.run(studyInputs, "time", { bytes, budgetMs: TIMING_BUDGET_MS }, hooks);
  }
}

export interface Coordinator {
  /** Sends the study's model and data to Redis, and returns a runner of trials on its workers. */
  open(study: Study): Promise<TrialRunner>;
  close(): Promise<void>;
}

/** Connects to Redis straight away, so that a wrong address is reported before any slow work. */
export async function connectCoordinator(
  url: string,
  config: CoordinatorSettings,
  reporter: Reporter,
  signal: AbortSignal,
): Promise<Coordinator> {
  const place = config.place("queue");
  const connection = await connect(parseAddress(url, place), place, reporter, signal);
  const { shown } = connection;
  let dispatcher: Dispatcher | undefined;
  return {
    async open(study) {
      const published = describeStudy(config, study);
      const { leaseMs } = published.manifest;
      const registry = new WorkerRegistry({ reporter, shown, leaseMs, jobs: config.n_jobs, machine: study.machine });
      dispatcher = new Dispatcher(connection, published, registry, reporter);
      await unlessStopped(dispatcher.open(), signal).catch((error: unknown) => {
        if (error instanceof Cancelled) throw error;
        throw new InputError(`${place}: Redis at ${shown} did not take the model and data: ${messageOf(error)}`);
      });
      reporter.note(`Trials run on the workers of ${shown}.`);
      return new QueueRunner(connection, dispatcher, published.keys, study);
    },
    async close() {
      await dispatcher?.close();
      connection.close();
    },
  };
}
