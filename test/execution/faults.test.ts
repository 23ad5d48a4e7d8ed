import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { until } from "../support/cli.js";
import { cluster, GATED, needRedis, said } from "./cluster.js";

needRedis();

/** Nobody is taken for dead within a test. */
const LONG_LEASE = 600;

test("a killed worker's trial runs again elsewhere, and fails once three workers have died on it", async () => {
  const { run, worker, hold, release, started, trials } = await cluster({ ...GATED, n_trials: 2 });
  hold();
  const coordinator = run();
  const workers = ["0", "1", "2", "3"].map((name) => worker(name));
  for (let death = 0; death < 3; death++) {
    await until(() => started().length > death);
    workers[Number(started()[death])].child.kill("SIGKILL");
  }
  await said(coordinator, "failed: 3 workers died while they ran it");
  release();
  expect((await coordinator.ended).code).toBe(0);
  expect(trials().map(({ state }) => state)).toEqual(["failed", "complete"]);
  expect(started().toSorted()).toEqual(["0", "1", "2", "3"]);
});

test("a long trial is not taken for dead; a frozen worker's is, and its late result changes nothing", async () => {
  const lease = 3;
  const { run, worker, hold, release, started, trials, redis } = await cluster({ ...GATED, n_trials: 2 }, lease);
  hold("hold-slow");
  const coordinator = run();
  const slow = worker("slow");
  await until(() => started().length === 1);
  hold("hold-spare");
  const spare = worker("spare");
  await said(spare, "Serving");
  await sleep(2 * lease * 1000);
  expect(started()).toEqual(["slow"]);

  slow.child.kill("SIGSTOP");
  await until(() => started().length === 2);
  hold("hold-after-2");
  release("hold-spare");
  await until(() => started().length === 3);
  release("hold-slow");
  slow.child.kill("SIGCONT");
  // The float model's, and now the late one.
  await until(() => slow.output.stderr.match(/^trial/gm)?.length === 2);
  release("hold-after-2");
  const { code, stderr } = await coordinator.ended;
  expect(code).toBe(0);
  expect(stderr.match(/\] trial 0/g)).toHaveLength(1);
  expect(trials()).toMatchObject([{ state: "complete", pid: spare.child.pid }, { state: "complete" }]);
  await until(async () => (await redis.dbsize()) === 0);
});

test("a worker that is asked to stop hands its trial back at once", async () => {
  const { run, worker, hold, started, trials } = await cluster({ ...GATED, n_trials: 1 }, LONG_LEASE);
  hold("hold-leaver");
  const coordinator = run();
  const leaver = worker("leaver");
  await until(() => started().length === 1);
  const stayer = worker("stayer");
  leaver.child.kill("SIGTERM");
  expect([(await leaver.ended).code, (await coordinator.ended).code]).toEqual([0, 0]);
  expect(trials()).toMatchObject([{ state: "complete", pid: stayer.child.pid }]);
});

test("a killed coordinator collects what finished while it was away, with no worker left", async () => {
  const study = { ...GATED, n_trials: 3, n_jobs: 3 };
  const { at, url, start, run, worker, hold, release, started, trials, redis } = await cluster(study, LONG_LEASE);
  hold();
  const killed = run();
  const only = worker("only", { jobs: 2 });
  await until(async () => started().length === 2 && (await redis.keys("*:trials:job-*[^k]")).length === 3);
  killed.child.kill("SIGKILL");
  await killed.ended;
  release();
  await until(() => only.output.stderr.match(/^trial/gm)?.length === 4);
  only.child.kill("SIGKILL");

  expect((await start(["resume", at("output"), "--queue", url]).ended).code).toBe(0);
  expect(trials()).toMatchObject(Array(3).fill({ state: "complete", pid: only.child.pid }));
  expect(started()).toHaveLength(3);
  expect(await redis.keys("*")).toEqual([]);
});

test("a Redis that restarts empty costs no stored trial, and a new worker still gets the files", async () => {
  const { run, worker, hold, release, started, trials, server } = await cluster({ ...GATED, n_trials: 3 }, LONG_LEASE);
  const old = worker("old");
  expect((await run("--trials", 1).ended).code).toBe(0);
  const before = trials();
  hold("hold-old");
  const coordinator = run();
  await until(() => started().length === 2);
  await server.stop();
  await said(coordinator, "was lost");
  await server.start();
  const fresh = worker("fresh");
  expect((await coordinator.ended).code).toBe(0);
  const rerun = { state: "complete", pid: fresh.child.pid };
  expect(trials()).toMatchObject([...before, rerun, rerun]);

  fresh.child.kill("SIGKILL");
  release("hold-old");
  expect((await run("--trials", 4).ended).code).toBe(0);
  expect(trials()[3]).toMatchObject({ state: "complete", pid: old.child.pid });
});

test("both sides stop cleanly while Redis is away", async () => {
  const { run, worker, hold, started, server } = await cluster({ ...GATED, n_trials: 1 }, LONG_LEASE);
  hold();
  const both = [run(), worker("a", { jobs: 2 })];
  await until(() => started().length === 1);
  await server.stop();
  for (const side of both) {
    await said(side, "was lost");
    side.child.kill("SIGINT");
  }
  expect(await Promise.all(both.map(async ({ ended }) => (await ended).code))).toEqual([130, 0]);
});
