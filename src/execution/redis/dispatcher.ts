import { Queue } from "bullmq";
import type { StoredFile } from "../../data/core/dataset.js";
import { pause, tryFor, unlessStopped } from "../../util/control.js";
import { messageOf } from "../../util/errors.js";
import type { Reporter } from "../events.js";
import type { TaskHooks } from "../runner.js";
import type { Connection } from "./connection.js";
import { type Manifest, manifestSchema, newsSchema, read, write } from "./messages.js";
import { ENDINGS, keptStudies, QUEUE_NAME, STUDIES, type StudyKeys } from "./redis-keys.js";
import { sendFile } from "./transfer.js";
import type { WorkerRegistry } from "./worker-registry.js";

const ROUND_MS = 500;
/** How long a killed coordinator has to come back for what its workers finished. */
const KEPT_SECONDS = 7 * 86_400;
const FAREWELL_MS = 2000;

export interface Posting {
  keys: StudyKeys;
  manifest: Manifest;
  files: StoredFile[];
}

interface Ticket {
  job: string;
  outcome: Promise<string>;
  deliver(outcome: string): void;
  onProgress: TaskHooks["onProgress"];
}

/**
 * The coordinator's side of Redis. Nothing there is trusted to last: every round puts back what is missing of the
 * study and its open jobs, and picks up outcomes whose announcement was lost.
 */
export class Dispatcher {
  private readonly queue: Queue<string>;
  private readonly tickets = new Map<string, Ticket>();
  private readonly closing = new AbortController();
  private spent: string[] = [];
  private rounds?: Promise<void>;
  private reviews?: NodeJS.Timeout;

  constructor(
    private readonly connection: Connection,
    private readonly posting: Posting,
    private readonly registry: WorkerRegistry,
    private readonly reporter: Reporter,
  ) {
    this.queue = new Queue<string>(QUEUE_NAME, {
      connection: connection.redis,
      prefix: posting.keys.prefix,
      skipVersionCheck: true,
      skipWaitingForReady: true,
      streams: { events: { maxLen: 100 } },
      defaultJobOptions: { removeOnComplete: true, removeOnFail: true },
    }).on("error", () => {});
  }

  /** Offers the study to workers. */
  async open(): Promise<void> {
    const { redis, listener } = this.connection;
    listener.on("message", (_channel, text) => this.guard(this.hear(text)));
    await listener.subscribe(this.posting.keys.news);
    await this.post();
    await keptStudies(redis);
    if (this.closing.signal.aborted) return;
    this.rounds = this.doRounds();
    this.reviews = setInterval(() => this.guard(this.review()), ROUND_MS);
  }

  /** Resolves to the first outcome of the job, which may be from before this process began. */
  submit(id: string, job: string, onProgress: TaskHooks["onProgress"]): Promise<string> {
    const open = this.tickets.get(id);
    if (open) return open.outcome;
    let deliver: Ticket["deliver"] = () => {};
    const outcome = new Promise<string>((resolve) => {
      deliver = resolve;
    });
    this.tickets.set(id, { job, outcome, deliver, onProgress });
    this.guard(this.enqueue(id));
    return outcome;
  }

  /** Deletes keys in the next round, by when what they held is in the database. */
  discard(...keys: string[]): void {
    this.spent.push(...keys);
  }

  /** Withdraws the study, and deletes its keys. If Redis is away, they expire and are swept by whoever comes next. */
  async close(): Promise<void> {
    this.closing.abort();
    clearInterval(this.reviews);
    this.tickets.clear();
    if (this.connection.redis.status === "ready") await tryFor(5 * FAREWELL_MS, this.withdraw());
    await tryFor(FAREWELL_MS, this.queue.close());
  }

  private async withdraw(): Promise<void> {
    const { redis } = this.connection;
    const { keys } = this.posting;
    await this.rounds;
    await redis.del(keys.kept, keys.alive, keys.manifest);
    await redis.publish(ENDINGS, keys.id);
    // Until a worker has left, it may write keys.
    const patience = AbortSignal.timeout(FAREWELL_MS);
    while (this.registry.serving().length > 0 && !patience.aborted) await pause(10, patience);
    await keys.sweep(redis);
  }

  private async doRounds(): Promise<void> {
    const { signal } = this.closing;
    for (await pause(ROUND_MS, signal); !signal.aborted; await pause(ROUND_MS, signal)) {
      await this.guard(unlessStopped(this.round(), signal));
    }
  }

  private async round(): Promise<void> {
    const { redis } = this.connection;
    const spent = this.spent;
    this.spent = [];
    if (spent.length > 0) await redis.unlink(spent);
    await this.post();
    const restore = async (id: string): Promise<void> => {
      if (await redis.exists(this.queue.toKey(id))) await this.collect(id);
      else await this.enqueue(id);
    };
    await Promise.all([...this.tickets.keys()].map(restore));
  }

  private async review(): Promise<void> {
    // Without Redis, no worker can be heard.
    if (this.connection.redis.status === "ready") this.registry.review(this.tickets.size > 0);
  }

  private async post(): Promise<void> {
    const { redis } = this.connection;
    const { keys, manifest, files } = this.posting;
    const { signal } = this.closing;
    if (signal.aborted) return;
    const [, , , posted] = await Promise.all([
      redis.set(keys.kept, 1, "EX", KEPT_SECONDS),
      redis.set(keys.alive, 1, "PX", manifest.leaseMs + ROUND_MS),
      redis.sadd(STUDIES, keys.id),
      redis.exists(keys.manifest),
    ]);
    if (posted) return;
    for (const { hash, path } of files) await sendFile(redis, keys.file(hash), path, signal);
    await redis.set(keys.manifest, write(manifestSchema, manifest));
  }

  private async enqueue(id: string): Promise<void> {
    await this.collect(id);
    const ticket = this.tickets.get(id);
    if (ticket) await this.queue.add("trial", ticket.job, { jobId: id });
  }

  private async collect(id: string): Promise<void> {
    const outcome = await this.connection.redis.get(this.posting.keys.outcome(id));
    if (outcome === null) return;
    this.tickets.get(id)?.deliver(outcome);
    this.tickets.delete(id);
  }

  private async hear(text: string): Promise<void> {
    const news = read(newsSchema, text, "a worker's message");
    if (news.type === "status") this.registry.hear(news, this.closing.signal.aborted);
    if (news.type === "step") this.tickets.get(news.job)?.onProgress?.(news.step, news.done, news.total);
    if (news.type === "ended" && this.tickets.has(news.job)) await this.collect(news.job);
  }

  /** Whatever fails here is tried again in the next round. */
  private guard(work: Promise<void>): Promise<void> {
    return work.catch((error: unknown) => {
      if (!this.closing.signal.aborted)
        this.reporter.warn(`The queue at ${this.connection.shown}: ${messageOf(error)}`);
    });
  }
}
