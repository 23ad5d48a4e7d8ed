import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { parseAddress } from "../src/config/queue-address.js";
import { Reporter } from "../src/execution/events.js";
import { type Connection, connect } from "../src/execution/redis/connection.js";
import { LocalHost } from "../src/execution/redis/worker-host.js";
import { type Host, serveQueue } from "../src/execution/redis/worker-server.js";
import type { TrialResult } from "../src/trial/job.js";
import { hashJson } from "../src/util/hash.js";

/*
 * Many workers in one process, each with its own connections, whose trials only wait. They answer with one real
 * trial's result under a made-up score, so that messages and database rows have their true size.
 */

const [url, cache, count, waitMs] = process.argv.slice(2);
const reporter = new Reporter();
const open = (): Promise<Connection> => connect(parseAddress(url, "queue"), "queue", reporter);
const real = new LocalHost((await open()).redis, { slots: 1, cache }, reporter);
let sample: Promise<TrialResult> | undefined;

const waiter: Host = {
  slots: 1,
  examine: (manifest) => real.examine(manifest),
  async prepare(manifest, keys) {
    return {
      async run(job) {
        sample ??= real.prepare(manifest, keys).then((runner) => runner.run(job, {}));
        const [{ model, score, ...rest }] = await Promise.all([sample, sleep(Number(waitMs))]);
        const sqnr = (score.values.sqnr ?? 0) - Number.parseInt(hashJson(job.params).slice(0, 4), 16) / 2 ** 13;
        const values = { ...score.values, sqnr };
        return { ...rest, model: { ...model, bytes: undefined }, score: { ...score, values } };
      },
    };
  },
};

const { signal } = new AbortController();
setMaxListeners(0, signal);
const connections = await Promise.all(Array.from({ length: Number(count) }, open));
for (const connection of connections) void serveQueue(connection, waiter, reporter, signal);
process.on("disconnect", () => process.kill(process.pid, "SIGKILL")).send?.("ready");
