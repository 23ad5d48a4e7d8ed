import { existsSync, readdirSync } from "node:fs";
import { create, toBinary } from "@bufbuild/protobuf";
import { Queue } from "bullmq";
import fc from "fast-check";
import { ModelProtoSchema } from "onnx-buf";
import { describe, expect, test } from "vitest";
import { parseAddress } from "../../src/config/queue-address.js";
import { QUEUE_NAME, STUDIES, StudyKeys } from "../../src/execution/redis/connection.js";
import { outcomeSchema, read, write } from "../../src/execution/redis/messages.js";
import { checkSelfContained } from "../../src/execution/redis/worker-host.js";
import { encodeModel } from "../../src/onnx/encode.js";
import { hashBytes } from "../../src/util/hash.js";
import { classifier } from "../support/classifier.js";
import { until } from "../support/cli.js";
import { cluster, needRedis, said } from "./cluster.js";

const outside = { name: "w", dataLocation: 1, externalData: [{ key: "location", value: "weights.bin" }] };
const constant = { opType: "Constant", attribute: [{ name: "value", t: outside }] };
const bytesOf = (model: object) => toBinary(ModelProtoSchema, create(ModelProtoSchema, model));

test("any double survives the trip, infinite or not", () => {
  const machine = { host: "h", cpu: { model: "m", exact_int8: null }, runtime: "cpu 1" };
  const model = { hash: hashBytes(""), sizeBytes: 1, warnings: [] };
  const roundTrip = (value: number, terms: Float64Array) => {
    const score = { values: { sqnr: value + 0 }, terms: { sqnr: terms.subarray(1) }, samples: 1, pruned: false };
    const outcome = { result: { model, score, machine, worker: "w" } };
    expect(read(outcomeSchema, write(outcomeSchema, outcome), "it")).toEqual(outcome);
  };
  const value = fc.oneof(fc.double(), fc.constantFrom(Infinity, -Infinity, Number.NaN));
  fc.assert(fc.property(value, fc.float64Array(), roundTrip), { seed: 1 });
});

test("an address gives up its parts, and is shown without its user and password", () => {
  expect(parseAddress("rediss://me:p%40ss@[::1]:7000/3", "queue")).toEqual({
    ...{ host: "::1", port: 7000, db: 3, tls: true, username: "me", password: "p@ss" },
    shown: "rediss://[::1]:7000/3",
  });
});

test.each(["host:6379", "http://:sesame@host", "redis://:ses/ame@host", "redis://me:12#sesame@host", "redis://:%@h"])(
  "the malformed address %s is refused, and not repeated",
  (text) => expect(() => parseAddress(text, "--queue")).toThrow(/^--queue: expected redis:(?!.*ame)/),
);

test("a model that names other files is refused, wherever it does", () => {
  checkSelfContained(encodeModel(classifier()));
  for (const model of [
    { graph: { initializer: [outside] } },
    { graph: { sparseInitializer: [{ values: outside }] } },
    { graph: { node: [{ opType: "If", attribute: [{ name: "then_branch", g: { node: [constant] } }] }] } },
    { graph: {}, functions: [{ name: "f", node: [constant] }] },
    { graph: { node: [{ opType: "EPContext" }] } },
  ]) {
    expect(() => checkSelfContained(bytesOf(model))).toThrow("refers to other files");
  }
});

describe("with Redis", () => {
  needRedis();

  test("a worker answers malformed jobs and studies with errors, runs none of them, and lives on", async () => {
    const { at, run, worker, redis } = await cluster({ n_trials: 1 }, 30);
    const coordinator = run();
    await until(async () => (await redis.keys("*:manifest")).length > 0);
    coordinator.child.kill("SIGSTOP");
    const keys = new StudyKeys((await redis.smembers(STUDIES))[0]);
    await redis.persist(keys.alive);
    const sound = { params: {}, metrics: ["L2"], evaluator: false, timed: false };
    const jobs: [unknown, RegExp][] = [
      [sound, /not JSON text/],
      [JSON.stringify({ ...sound, evaluator: { command: ["touch", at("touched")] } }), /not valid: evaluator/],
      [JSON.stringify({ ...sound, path: at("touched") }), /not valid: path/],
      [JSON.stringify({ ...sound, metrics: ["constructor"] }), /not valid: metrics/],
      [JSON.stringify({ ...sound, params: { output: at("touched") } }), /output: unknown key/],
      [JSON.stringify({ ...sound, evaluator: true }), /started without one/],
    ];
    const queue = new Queue(QUEUE_NAME, { connection: redis, prefix: keys.prefix });
    for (const [at, [job]] of jobs.entries()) await queue.add("trial", job, { jobId: `bad-${at}` });
    await queue.close();

    const manifest = JSON.parse((await redis.get(keys.manifest)) as string);
    const offer = async (digit: string, model: { hash: string; size: number }, bytes?: Uint8Array) => {
      const other = new StudyKeys(digit.repeat(32));
      const text = JSON.stringify({ ...manifest, studyInputs: { ...manifest.studyInputs, model } });
      if (bytes) await redis.hset(other.file(model.hash), 0, Buffer.from(bytes));
      await redis.mset(other.kept, 1, other.alive, 1, other.manifest, text);
      await redis.sadd(STUDIES, other.id);
    };
    const leaky = bytesOf({ graph: { initializer: [outside] } });
    await offer("a", { hash: "../../touched", size: 1 });
    await offer("b", { hash: hashBytes(leaky), size: leaky.length }, leaky);
    const lone = worker("a");
    for (const [at, [, problem]] of jobs.entries()) {
      await until(() => redis.exists(keys.outcome(`bad-${at}`)));
      expect(JSON.parse((await redis.get(keys.outcome(`bad-${at}`))) as string).error).toMatch(problem);
    }
    coordinator.child.kill("SIGCONT");
    expect((await coordinator.ended).code).toBe(0);
    await said(lone, "studyInputs.model.hash: expected a SHA-256");
    await said(lone, "its model refers to other files");
    expect(existsSync(at("touched"))).toBe(false);
    for (const name of readdirSync(at("cache-a/files"))) expect(name).toMatch(/^[0-9a-f]{64}$/);
  });
});
