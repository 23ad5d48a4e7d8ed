import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { hashBytes } from "../../src/util/hash.js";
import { until } from "../support/cli.js";
import { copyPackage } from "../support/package-copy.js";
import { startRedis } from "../support/redis.js";
import { cluster, GATED, needRedis, PASSWORD, said } from "./cluster.js";

needRedis();

test("workers give the trials and the model of a local run, and leave neither keys nor the password", async () => {
  const { at, run, worker, start, trials, redis } = await cluster({ n_trials: 20, n_jobs: 3 }, 30);
  const bin = copyPackage({ without: ["bullmq", "ioredis"] });
  const local = start(["run", at("study.json"), "--out", at("local")], { bin });
  const coordinator = run();
  await said(coordinator, "warning: No worker is serving this study");
  const workers = [worker("a", { jobs: 2 }), worker("b")];
  const ended = await coordinator.ended;
  expect([ended.code, (await local.ended).code]).toEqual([0, 0]);

  const essence = (output: string) =>
    trials(output).map(({ params, state, error, value, hash }) => ({ params, state, error, value, hash }));
  expect(essence("output")).toEqual(essence("local"));
  expect(new Set(trials().map(({ state }) => state))).toEqual(new Set(["complete", "pruned"]));
  expect(readFileSync(at("output/best_model.onnx"))).toEqual(readFileSync(at("local/best_model.onnx")));
  for (const { pid } of trials()) expect(workers.map(({ child }) => child.pid)).toContain(pid);

  await until(async () => (await redis.dbsize()) === 0);
  const files = readdirSync(at("output")).map((name) => readFileSync(at("output", name), "latin1"));
  const printed = [ended.stdout, ended.stderr, ...workers.map(({ output }) => output.stderr)];
  expect([...files, ...printed].filter((text) => text.includes(PASSWORD.slice(5)))).toEqual([]);
});

test("one worker serves two studies in turn, however many trials they have in flight", async () => {
  const { at, run, worker, trials, redis } = await cluster({ n_trials: 12, n_jobs: 12 }, 30);
  const outputs = ["first", "second"];
  const studies = outputs.map((name) => run("--out", at(name)));
  await until(async () => (await redis.keys("*:manifest")).length === 2);
  worker("a");
  for (const { code, stderr } of await Promise.all(studies.map(({ ended }) => ended))) {
    expect([code, stderr]).toEqual([0, expect.not.stringContaining("MaxListeners")]);
  }
  for (const name of outputs) expect(trials(name).filter(({ value }) => value !== undefined)).toHaveLength(12);
});

test("files are fetched once, and again if the cache or Redis holds a damaged copy", async () => {
  const { at, run, worker, redis } = await cluster({ n_trials: 1 }, 30);
  const model = readFileSync(at("model.onnx"));
  const cached = at("cache-a/files", hashBytes(model));
  const first = run();
  await until(async () => (await redis.keys("*:manifest")).length > 0);
  await redis.hset((await redis.keys(`*:file:${hashBytes(model)}`))[0], 0, Buffer.alloc(model.length));
  const { output } = worker("a");
  const fetches = () => output.stderr.match(/Fetched/g)?.length;
  expect((await first.ended).code).toBe(0);
  expect(output.stderr).toContain("in Redis is damaged");
  expect((await run("--trials", 2).ended).code).toBe(0);
  expect(fetches()).toBe(1);
  writeFileSync(cached, "rot");
  expect((await run("--trials", 3).ended).code).toBe(0);
  expect(fetches()).toBe(2);
  expect(readFileSync(cached)).toEqual(model);
});

test("workers of another version, or without the study's evaluator, refuse it and say why", async () => {
  const { at, run, worker, started, redis } = await cluster({ ...GATED, n_trials: 1 });
  writeFileSync(at("other.mjs"), "export default () => 1;");
  const coordinator = run();
  worker("old", { bin: copyPackage({ version: "0.0.1" }) });
  worker("bare", { flags: [] });
  worker("other", { flags: ["--evaluator", at("other.mjs")] });
  await said(coordinator, "can't take this study: the worker has quantsearch 0.0.1, and the coordinator");
  await said(coordinator, "the worker was started without one. Give it --evaluator.");
  await said(coordinator, "the worker's --evaluator differs from the study's");
  await said(coordinator, "No worker is serving");
  coordinator.child.kill("SIGINT");
  expect((await coordinator.ended).code).toBe(130);
  expect(started()).toEqual([]);
  expect(await redis.keys("*")).toEqual([]);
});

test("an unlike worker earns a warning, and its trials are still timed", async () => {
  const { run, worker, trials } = await cluster({ n_trials: 2, objectives: ["metric", "latency"] }, 30);
  worker("a", { bin: copyPackage({ without: ["onnxruntime-node"] }) });
  const { code, stderr } = await run().ended;
  expect(code).toBe(0);
  expect(stderr).toMatch(/warning: Mixed hardware or runtimes: a worker has .*\(wasm .*this machine .*\(cpu /);
  for (const { machine, latency_ms } of trials()) {
    expect(machine?.runtime).toMatch(/^wasm/);
    expect(latency_ms).toBeGreaterThan(0);
  }
});

test("TLS needs a trusted certificate, and a wrong password is one message without it", async () => {
  const { at, start, url } = await cluster({ n_trials: 1 });
  const [key, cert] = [at("key.pem"), at("cert.pem")];
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test".split(" ");
  const names = ["-addext", "subjectAltName=IP:127.0.0.1"];
  execFileSync("openssl", [...request, ...names, "-keyout", key, "-out", cert], { stdio: "ignore" });
  const secure = await startRedis((port) => [
    ...["--port", 0, "--tls-port", port, "--tls-auth-clients", "no", "--requirepass", PASSWORD],
    ...["--tls-cert-file", cert, "--tls-key-file", key],
  ]);
  onTestFinished(secure.stop);
  const queue = ["--queue", `rediss://127.0.0.1:${secure.port}/2`];
  const env = { NODE_EXTRA_CA_CERTS: cert, QUANTSEARCH_QUEUE_PASSWORD: PASSWORD };
  const worker = ["worker", "--jobs", 1, "--cache", at("cache")];
  start([...worker, ...queue], { env });
  const [trusting, wary, wrong] = await Promise.all([
    start(["run", at("study.json"), ...queue], { env }).ended,
    start([...worker, ...queue]).ended,
    start([...worker, "--queue", url.replace("open", "shut")]).ended,
  ]);
  expect([trusting.code, wary.code, wrong.code]).toEqual([0, 2, 2]);
  expect(wary.stderr).toMatch(/^error: --queue: .*certificate.*NODE_EXTRA_CA_CERTS\.\n$/);
  expect(wrong.stderr).toMatch(/^error: --queue: .*Give the right password.*\n$/);
  expect(wrong.stderr).not.toContain("sesame");
});
