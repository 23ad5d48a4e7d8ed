// The main loop of `quantsearch worker`: it polls Redis for studies, checks them, and serves one at a time.

import { hostname } from "node:os";
import type { Machine } from "../../trial/job.js";
import { pause, tryFor, unlessStopped } from "../../util/control.js";
import { isMachineFault, messageOf } from "../../util/errors.js";
import { VERSION } from "../../util/files.js";
import type { Reporter } from "../events.js";
import type { TrialRunner } from "../runner.js";
import { type Connection, ENDINGS, keptStudies, type StudyKeys } from "./connection.js";
import { type Manifest, manifestSchema, read, versionSchema, type WorkerStatus } from "./messages.js";
import { CorruptFileError } from "./transfer.js";
import { WorkerSession } from "./worker-session.js";

const POLL_INTERVAL_MS = 300;
const CLEANUP_TIMEOUT_MS = 2000;

/** The resources that a worker runs trials with. Either method throws to refuse a study. */
export interface Host {
  slots: number;
  /** Checks that this machine can run the study, before any file is downloaded. */
  examine(manifest: Manifest): Promise<Machine>;
  prepare(manifest: Manifest, keys: StudyKeys): Promise<TrialRunner>;
}

type Admission = { manifest: Manifest; machine: Machine } | { reason: string };

interface KnownStudy {
  keys: StudyKeys;
  /** The manifest's JSON text, kept to notice when it changes. */
  text: string;
  admission: Admission;
}

/** Serves one study at a time, and tells the coordinators of the others that it is busy or why it refuses. */
class WorkerServer {
  private readonly name = `${hostname()}/${process.pid}`;
  private readonly failed = new AbortController();
  private readonly signal: AbortSignal;
  /** The studies whose coordinator is alive, by id. */
  private studies = new Map<string, KnownStudy>();
  private current?: { id: string; leave: AbortController; left: Promise<void> };

  constructor(
    private readonly connection: Connection,
    private readonly host: Host,
    private readonly reporter: Reporter,
    signal: AbortSignal,
  ) {
    this.signal = AbortSignal.any([signal, this.failed.signal]);
  }

  async run(): Promise<void> {
    const { listener, shown } = this.connection;
    const { signal } = this;
    listener.on("message", (_channel, id) => id === this.current?.id && this.current?.leave.abort());
    await unlessStopped(listener.subscribe(ENDINGS), signal);
    for (; !signal.aborted; await pause(POLL_INTERVAL_MS, signal)) {
      await unlessStopped(this.poll(), signal).catch((error: unknown) => {
        if (!signal.aborted) this.reporter.warn(`The queue at ${shown}: ${messageOf(error)}`);
      });
    }
    this.current?.leave.abort();
    await this.current?.left;
    if (this.failed.signal.aborted) throw this.failed.signal.reason;
  }

  private async poll(): Promise<void> {
    const { redis } = this.connection;
    const studies = new Map<string, KnownStudy>();
    for (const keys of await keptStudies(redis)) {
      const [alive, text] = await redis.mget(keys.alive, keys.manifest);
      if (!alive || !text) continue;
      const known = this.studies.get(keys.id);
      studies.set(keys.id, known?.text === text ? known : { keys, text, admission: await this.checkManifest(text) });
    }
    this.studies = studies;
    if (this.signal.aborted) return;
    // The study is picked at random, so that idle workers spread over the waiting studies.
    const open = [...studies.values()].filter(({ admission }) => "manifest" in admission);
    if (!this.current && open.length > 0) this.join(open[Math.floor(Math.random() * open.length)]);
    for (const { keys, admission } of studies.values()) {
      if ("reason" in admission) await this.publishStatus(keys, { state: "refusing", reason: admission.reason });
      else if (keys.id !== this.current?.id) await this.publishStatus(keys, { state: "busy" });
      else if (!this.current.leave.signal.aborted)
        await this.publishStatus(keys, { state: "serving", machine: admission.machine });
    }
  }

  private async checkManifest(text: string): Promise<Admission> {
    try {
      const { version } = read(versionSchema, text, "its description");
      if (version !== VERSION) {
        throw new Error(`the worker has quantsearch ${VERSION}, and the coordinator ${version}. Install one on both.`);
      }
      const manifest = read(manifestSchema, text, "its description");
      return { manifest, machine: await this.host.examine(manifest) };
    } catch (error) {
      return this.refuse(error);
    }
  }

  private refuse(error: unknown): Admission {
    const reason = messageOf(error);
    this.reporter.emit({ type: "warning", message: `Refusing a study: ${reason}` });
    return { reason };
  }

  private join(study: KnownStudy): void {
    const { redis } = this.connection;
    const { keys } = study;
    const leave = new AbortController();
    const left = this.serve(study, leave.signal)
      .catch(async (error: unknown) => {
        if (isMachineFault(error)) this.failed.abort(error);
        else if (error instanceof CorruptFileError) await tryFor(CLEANUP_TIMEOUT_MS, this.requestFiles(keys, error));
        else if (!leave.signal.aborted) study.admission = this.refuse(error);
      })
      .then(async () => {
        leave.abort();
        const sayLeft = (): Promise<unknown> => this.publishStatus(keys, { state: "left" });
        if (redis.status === "ready") await tryFor(CLEANUP_TIMEOUT_MS, keys.sweep(redis).then(sayLeft));
        this.current = undefined;
      });
    this.current = { id: keys.id, leave, left };
  }

  private async serve({ keys, admission }: KnownStudy, signal: AbortSignal): Promise<void> {
    if ("reason" in admission) return;
    const { host, reporter } = this;
    const { name, leaseMs } = admission.manifest;
    const runner = await unlessStopped(host.prepare(admission.manifest, keys), signal);
    reporter.note(`Serving the study "${name}".`);
    const { redis } = this.connection;
    await new WorkerSession({ redis, keys, leaseMs, slots: host.slots, runner, reporter, signal }).run();
    reporter.note(`Left the study "${name}".`);
  }

  /** Deletes the manifest, which makes the coordinator upload the study's files again. */
  private requestFiles(keys: StudyKeys, error: CorruptFileError): Promise<unknown> {
    this.reporter.warn(`Asking the coordinator for a study's files again: ${error.message}.`);
    return this.connection.redis.del(keys.manifest);
  }

  private publishStatus(keys: StudyKeys, fields: Pick<WorkerStatus, "state" | "reason" | "machine">): Promise<unknown> {
    const status: WorkerStatus = { type: "status", worker: this.name, slots: this.host.slots, ...fields };
    return this.connection.redis.publish(keys.channel, JSON.stringify(status));
  }
}

/** Runs the trials of whichever studies are offered, until `signal` aborts. */
export function serveQueue(connection: Connection, host: Host, reporter: Reporter, signal: AbortSignal): Promise<void> {
  return new WorkerServer(connection, host, reporter, signal).run();
}
