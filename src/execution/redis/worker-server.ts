import { hostname } from "node:os";
import type { Machine } from "../../trial/job.js";
import { pause, tryFor, unlessStopped } from "../../util/control.js";
import { isDiskError, messageOf } from "../../util/errors.js";
import { VERSION } from "../../util/files.js";
import type { Reporter } from "../events.js";
import type { TrialRunner } from "../runner.js";
import type { Connection } from "./connection.js";
import { type Manifest, manifestSchema, read, type Status, versionSchema } from "./messages.js";
import { ENDINGS, keptStudies, type StudyKeys } from "./redis-keys.js";
import { Damaged } from "./transfer.js";
import { runWorkerSession } from "./worker-session.js";

const BEAT_MS = 300;
const FAREWELL_MS = 2000;

/** What a worker runs trials with. Either method throws to refuse a study. */
export interface Host {
  slots: number;
  /** A quick look, before anything is fetched. */
  examine(manifest: Manifest): Promise<Machine>;
  prepare(manifest: Manifest, keys: StudyKeys): Promise<TrialRunner>;
}

type Verdict = { manifest: Manifest; machine: Machine } | { reason: string };

interface Offer {
  keys: StudyKeys;
  /** The manifest as it was read. */
  text: string;
  verdict: Verdict;
}

/** Serves one study at a time, and tells the coordinators of the others why it does not serve theirs. */
class Server {
  private readonly name = `${hostname()}/${process.pid}`;
  private readonly broken = new AbortController();
  private readonly signal: AbortSignal;
  /** By study, those whose coordinator is alive. */
  private offers = new Map<string, Offer>();
  private current?: { id: string; leave: AbortController; left: Promise<void> };

  constructor(
    private readonly connection: Connection,
    private readonly host: Host,
    private readonly reporter: Reporter,
    signal: AbortSignal,
  ) {
    this.signal = AbortSignal.any([signal, this.broken.signal]);
  }

  async run(): Promise<void> {
    const { listener, shown } = this.connection;
    const { signal } = this;
    listener.on("message", (_channel, id) => id === this.current?.id && this.current?.leave.abort());
    await unlessStopped(listener.subscribe(ENDINGS), signal);
    for (; !signal.aborted; await pause(BEAT_MS, signal)) {
      await unlessStopped(this.beat(), signal).catch((error: unknown) => {
        if (!signal.aborted) this.reporter.warn(`The queue at ${shown}: ${messageOf(error)}`);
      });
    }
    this.current?.leave.abort();
    await this.current?.left;
    if (this.broken.signal.aborted) throw this.broken.signal.reason;
  }

  private async beat(): Promise<void> {
    const { redis } = this.connection;
    const offers = new Map<string, Offer>();
    for (const keys of await keptStudies(redis)) {
      const [alive, text] = await redis.mget(keys.alive, keys.manifest);
      if (!alive || !text) continue;
      const known = this.offers.get(keys.id);
      offers.set(keys.id, known?.text === text ? known : { keys, text, verdict: await this.judge(text) });
    }
    this.offers = offers;
    if (this.signal.aborted) return;
    // At random, so that idle workers spread over the studies that wait.
    const open = [...offers.values()].filter(({ verdict }) => "manifest" in verdict);
    if (!this.current && open.length > 0) this.begin(open[Math.floor(Math.random() * open.length)]);
    for (const { keys, verdict } of offers.values()) {
      if ("reason" in verdict) await this.tell(keys, { state: "refusing", reason: verdict.reason });
      else if (keys.id !== this.current?.id) await this.tell(keys, { state: "busy" });
      else if (!this.current.leave.signal.aborted)
        await this.tell(keys, { state: "serving", machine: verdict.machine });
    }
  }

  private async judge(text: string): Promise<Verdict> {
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

  private refuse(error: unknown): Verdict {
    const reason = messageOf(error);
    this.reporter.emit({ type: "warning", message: `Refusing a study: ${reason}` });
    return { reason };
  }

  private begin(offer: Offer): void {
    const { redis } = this.connection;
    const { keys } = offer;
    const leave = new AbortController();
    const left = this.serve(offer, leave.signal)
      .catch(async (error: unknown) => {
        if (isDiskError(error)) this.broken.abort(error);
        else if (error instanceof Damaged) await tryFor(FAREWELL_MS, this.askAgain(keys, error));
        else if (!leave.signal.aborted) offer.verdict = this.refuse(error);
      })
      .then(async () => {
        leave.abort();
        const tidy = (): Promise<unknown> => keys.sweep(redis).then(() => this.tell(keys, { state: "left" }));
        if (redis.status === "ready") await tryFor(FAREWELL_MS, tidy());
        this.current = undefined;
      });
    this.current = { id: keys.id, leave, left };
  }

  private async serve({ keys, verdict }: Offer, signal: AbortSignal): Promise<void> {
    if ("reason" in verdict) return;
    const { host, reporter } = this;
    const { name, leaseMs } = verdict.manifest;
    const runner = await unlessStopped(host.prepare(verdict.manifest, keys), signal);
    reporter.note(`Serving the study "${name}".`);
    await runWorkerSession({
      redis: this.connection.redis,
      keys,
      leaseMs,
      slots: host.slots,
      runner,
      reporter,
      signal,
    });
    reporter.note(`Left the study "${name}".`);
  }

  /** A coordinator that misses its manifest sends the files again. */
  private askAgain(keys: StudyKeys, error: Damaged): Promise<unknown> {
    this.reporter.warn(`Asking the coordinator for a study's files again: ${error.message}.`);
    return this.connection.redis.del(keys.manifest);
  }

  private tell(keys: StudyKeys, news: Pick<Status, "state" | "reason" | "machine">): Promise<unknown> {
    const status: Status = { type: "status", worker: this.name, slots: this.host.slots, ...news };
    return this.connection.redis.publish(keys.news, JSON.stringify(status));
  }
}

/** Runs the trials of whichever studies are offered, until `signal` aborts. */
export function serveQueue(connection: Connection, host: Host, reporter: Reporter, signal: AbortSignal): Promise<void> {
  return new Server(connection, host, reporter, signal).run();
}
