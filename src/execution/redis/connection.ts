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
