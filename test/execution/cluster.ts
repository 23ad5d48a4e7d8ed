import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Redis } from "ioredis";
import { beforeEach, onTestFinished } from "vitest";
import { openStorageReadOnly } from "../../src/optimizer/storage/sqlite.js";
import { detailsOf } from "../../src/search/results/notes.js";
import { classifier, save, saveSamples } from "../support/classifier.js";
import { startCli, until } from "../support/cli.js";
import { HAS_REDIS, NO_REDIS, startRedis } from "../support/redis.js";
import { scratchFolder } from "../support/scratch.js";

export const PASSWORD = "open/sesame";

/** Skips the file's tests if there is no Redis, or fails them if QUANTSEARCH_REQUIRE_SERVICES=1. */
export function needRedis() {
  const required = process.env.QUANTSEARCH_REQUIRE_SERVICES === "1";
  if (!HAS_REDIS && !required) process.stderr.write(`Skipping the queue's tests. ${NO_REDIS}\n`);
  beforeEach(({ skip }) => {
    if (!HAS_REDIS && required) throw new Error(NO_REDIS);
    skip(!HAS_REDIS, NO_REDIS);
  });
}

const SPACE = {
  activation: ["UInt8Spec", "Int8Spec", "UInt16Spec"],
  activation_params: { calibration_method: "Percentile", percentile: { type: "float", low: 95, high: 100 } },
  weight_params: { quant_granularity: ["Tensor", "Channel"], reduce_range: [true, false] },
};

/** Scores a model by its checksum. It notes who runs each trial, and waits while a file tells it to. */
const GATE = `
  if ! cmp -s "$1" model.onnx; then
    before=$(cat started | wc -l)
    echo "$WORKER" >> started
    while [ -e hold ] || [ -e "hold-$WORKER" ] || [ -e "hold-after-$((before))" ]; do sleep 0.1; done
  fi
  cksum < "$1" | cut -d " " -f 1`;

export const GATED = { search_evaluator: { command: ["sh", "gate.sh"] }, direction: "maximize" };

type Started = ReturnType<typeof startCli>;

/** Waits for a process to print something, and fails if it ends first. */
export async function said({ child, output }: Started, text: string) {
  await until(() => output.stderr.includes(text) || child.exitCode !== null);
  if (!output.stderr.includes(text)) throw new Error(`it ended without saying "${text}": ${output.stderr}`);
}

/** A study file, a Redis with a password, and ways to start processes on them. All end with the test. */
export async function cluster(keys: object, lease = 2) {
  const folder = scratchFolder();
  const at = (...names: string[]) => join(folder, ...names);
  const model_input = save(folder, "model.onnx", classifier());
  const data = { calib_data: saveSamples(folder), batch_size: 4 };
  const study = { model_input, ...data, search_space: SPACE, n_jobs: 1, seed: 3, ...keys };
  writeFileSync(at("study.json"), JSON.stringify(study));
  writeFileSync(at("gate.sh"), GATE);
  const server = await startRedis((port) => ["--port", port, "--requirepass", PASSWORD]);
  const url = `redis://:${encodeURIComponent(PASSWORD)}@127.0.0.1:${server.port}`;
  const redis = new Redis(url, { maxRetriesPerRequest: null }).on("error", () => {});
  const processes: Started[] = [];
  onTestFinished(async () => {
    for (const { child } of processes) child.kill("SIGKILL");
    redis.disconnect();
    await server.stop();
  });
  const start = (...launch: Parameters<typeof startCli>) => processes[processes.push(startCli(...launch)) - 1];
  const ownFlags = "search_evaluator" in keys ? ["--evaluator", at("study.json")] : [];
  return {
    ...{ at, url, server, redis, start },
    run: (...flags: (string | number)[]) =>
      start(["run", at("study.json"), "--queue", url, ...flags], { env: { QUANTSEARCH_QUEUE_LEASE: String(lease) } }),
    worker: (name: string, { jobs = 1, flags = ownFlags, bin = undefined as string | undefined } = {}) =>
      start(["worker", "--queue", url, "--jobs", jobs, "--cache", at(`cache-${name}`), ...flags], {
        env: { WORKER: name },
        cwd: scratchFolder(),
        bin,
      }),
    hold: (name = "hold") => writeFileSync(at(name), ""),
    release: (name = "hold") => rmSync(at(name)),
    /** The worker of each run of the evaluator so far. */
    started: () => (existsSync(at("started")) ? readFileSync(at("started"), "utf8").split("\n").slice(0, -1) : []),
    trials: (output = "output") =>
      openStorageReadOnly(at(output, "auto_search.db"))
        .trials()
        .map((trial) => ({ ...trial, ...detailsOf(trial), pid: Number(detailsOf(trial).worker?.split("/")[1]) })),
  };
}
