import { createConnection, isIP, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { AbstractConnector, Redis } from "ioredis";
import type { Address } from "../../config/queue-address.js";
import { unlessStopped } from "../../util/control.js";
import { InputError, messageOf } from "../../util/errors.js";
import type { Reporter } from "../events.js";

/** Two Redis clients: `redis` for commands and `listener` for subscriptions. Both reconnect after an outage. */
export interface Connection {
  redis: Redis;
  listener: Redis;
  shown: string;
  close(): void;
}

const MAX_RETRY_DELAY_MS = 1000;
const DISCONNECT_TIMEOUT_MS = 100;
const CONNECT_TIMEOUT_SECONDS = 10;

function adviceFor(problem: string, { tls }: Address): string {
  if (/NOAUTH|WRONGPASS|NOPERM/.test(problem)) {
    return "Give the right password, as in redis://:password@host, or in QUANTSEARCH_QUEUE_PASSWORD.";
  }
  if (/certificate/i.test(problem)) return "To trust a private authority, name its file in NODE_EXTRA_CA_CERTS.";
  if (/DB index/.test(problem)) return "Choose a lower database number.";
  if (/ECONNREFUSED|ENOTFOUND|EAI_AGAIN/.test(problem)) return "Check the address, and that Redis is running.";
  return `Check the address, and whether the server wants ${tls ? "redis:// (no TLS)" : "rediss:// (TLS)"}.`;
}

/**
 * Replaces ioredis's connector, which handles only a socket's first error. A TLS socket that is closed during its
 * handshake emits several, and an unhandled one would end the process.
 */
function connectorTo({ host, port, tls }: Address): new () => AbstractConnector {
  return class extends AbstractConnector {
    constructor() {
      super(DISCONNECT_TIMEOUT_MS);
    }

    async connect(): Promise<Socket> {
      const servername = isIP(host) ? undefined : host;
      this.connecting = true;
      this.stream = tls ? connectTls({ host, port, servername }) : createConnection({ host, port });
      return this.stream.on("error", (error: Error) => {
        this.firstError ??= error;
      });
    }
  };
}

function connectOnce(client: Redis): Promise<void> {
  let timer: NodeJS.Timeout;
  return new Promise<void>((resolve, reject) => {
    timer = setTimeout(
      () => reject(new Error(`no answer in ${CONNECT_TIMEOUT_SECONDS} s`)),
      CONNECT_TIMEOUT_SECONDS * 1000,
    ).unref();
    client.once("error", reject).connect().then(resolve, reject);
  }).finally(() => clearTimeout(timer));
}

/** Connects to Redis, and throws `InputError` if it doesn't answer. Later outages are reported and waited out. */
export async function connect(
  address: Address,
  place: string,
  reporter: Reporter,
  signal?: AbortSignal,
): Promise<Connection> {
  const { host, port, db, username, password, shown } = address;
  const open = (): Redis =>
    new Redis({
      ...{ host, port, db, username, password },
      Connector: connectorTo(address),
      tls: address.tls ? {} : undefined,
      lazyConnect: true,
      keepAlive: 10_000,
      maxRetriesPerRequest: null,
      retryStrategy: (attempt) => Math.min(attempt * 100, MAX_RETRY_DELAY_MS),
    }).on("error", () => {});
  const [redis, listener] = [open(), open()];
  const close = (): void => {
    for (const client of [redis, listener]) client.disconnect();
  };
  try {
    await unlessStopped(Promise.all([redis, listener].map(connectOnce)), signal);
  } catch (error) {
    close();
    if (signal?.aborted) throw error;
    const problem = messageOf(error instanceof AggregateError ? error.errors[0] : error).replace(/\.?\s*$/, "");
    const reason = problem.startsWith("NOAUTH") ? "it wants a password" : problem;
    throw new InputError(`${place}: can't use Redis at ${shown}: ${reason}. ${adviceFor(problem, address)}`);
  }
  let disconnected = false;
  redis.on("reconnecting", () => {
    if (!disconnected) reporter.warn(`The connection to Redis at ${shown} was lost. Work goes on when it is back.`);
    disconnected = true;
  });
  redis.on("ready", () => {
    if (disconnected) reporter.note(`Redis at ${shown} is back.`);
    disconnected = false;
  });
  return { redis, listener, shown, close };
}

const ROOT = "quantsearch";

/** The key of the set of all studies that have keys in Redis. */
export const STUDIES = `${ROOT}:studies`;
/** The channel on which a coordinator publishes its study's id when the study ends. */
export const ENDINGS = `${ROOT}:ended`;
/** The name of each study's BullMQ queue. */
export const QUEUE_NAME = "trials";

/** This Lua script checks and deletes atomically, so that a study that has just been resumed loses no keys. */
const DELETE_UNLESS_KEPT = `
  if redis.call("EXISTS", KEYS[1]) == 1 then return end
  for at = 3, #KEYS do redis.call("UNLINK", KEYS[at]) end
  if ARGV[2] == "0" then redis.call("SREM", KEYS[2], ARGV[1]) end`;

/** The names of one study's keys. */
export class StudyKeys {
  readonly prefix: string;
  /** This key exists while the coordinator runs, and expires seconds after it dies. */
  readonly alive: string;
  /** This key expires days after the coordinator dies. Once it is gone, anyone may delete the study's other keys. */
  readonly kept: string;
  /** This key describes the study to workers. It is written only after the files that it names. */
  readonly manifest: string;
  /** The channel from workers to the coordinator. */
  readonly channel: string;

  constructor(readonly id: string) {
    this.prefix = `${ROOT}:${id}`;
    this.alive = `${this.prefix}:alive`;
    this.kept = `${this.prefix}:kept`;
    this.manifest = `${this.prefix}:manifest`;
    this.channel = `${this.prefix}:news`;
  }

  file(hash: string): string {
    return `${this.prefix}:file:${hash}`;
  }

  outcome(job: string): string {
    return `${this.prefix}:outcome:${job}`;
  }

  model(job: string, hash: string): string {
    return `${this.prefix}:model:${job}:${hash}`;
  }

  /** Deletes all of the study's keys, unless its `kept` key still exists. */
  async sweep(redis: Redis): Promise<void> {
    let cursor = "0";
    do {
      const [next, names] = await redis.scan(cursor, "MATCH", `${this.prefix}:*`, "COUNT", 1000);
      await redis.eval(DELETE_UNLESS_KEPT, names.length + 2, this.kept, STUDIES, ...names, this.id, next);
      cursor = next;
    } while (cursor !== "0");
  }
}

/** Lists the studies whose `kept` key exists, and deletes the keys of all the others. */
export async function keptStudies(redis: Redis): Promise<StudyKeys[]> {
  const ids = (await redis.smembers(STUDIES)).filter((id) => /^[0-9a-f]{32}$/.test(id));
  const studies: StudyKeys[] = [];
  for (const keys of ids.map((id) => new StudyKeys(id))) {
    if (await redis.exists(keys.kept)) studies.push(keys);
    else await keys.sweep(redis);
  }
  return studies;
}
