import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Sqlite from "better-sqlite3";
import { describe, expect, test } from "vitest";
import { loadModel } from "../../src/onnx/load.js";
import { BIN, runCli, startCli, until } from "../support/cli.js";
import { countingEvaluator, ENDLESS, isRunning, SIX, tinyStudy } from "../support/study.js";

/** A study whose evaluator hangs once, in trial 3. */
async function startHanging() {
  const study = tinyStudy({ direction: "minimize", search_evaluator: "score.mjs" });
  const hang = 'if (call === 4) { writeFileSync(beside("pid"), String(process.pid)); await forever(); }';
  study.write("score.mjs", countingEvaluator(hang));
  const running = startCli(["run", study.file()]);
  const pid = () => Number(existsSync(join(study.folder, "pid")) && readFileSync(join(study.folder, "pid"), "utf8"));
  await until(() => pid() || running.child.exitCode !== null);
  expect(running.child.exitCode, running.output.stderr).toBeNull();
  return { study, running, evaluator: pid() };
}

const statesOf = (study: ReturnType<typeof tinyStudy>) => study.trials().map(({ state }) => state);

describe.skipIf(process.platform === "win32")("a real process", () => {
  test("holds its folder against a second run; after SIGKILL, the same command finishes the study", async () => {
    const { study, running, evaluator } = await startHanging();
    const second = await runCli(["run", study.file()]);
    expect(second).toMatchObject({
      code: 2,
      stderr: expect.stringContaining(`in use by process ${running.child.pid}`),
    });
    const before = JSON.parse((await runCli(["trials", study.out, "--json"])).stdout);
    expect(statesOf(study)).toEqual(["complete", "complete", "complete", "running"]);

    running.child.kill("SIGKILL");
    await running.ended;
    await until(() => !isRunning(evaluator));
    writeFileSync(join(study.out, "best_model.onnx.0badf00d.partial"), "half");
    const resumed = runCli(["run", study.file()]);
    await until(() => study.trials()[5]?.state === "complete");
    expect((await resumed).code).toBe(0);
    const after = study.trials();
    expect(after.slice(0, 3)).toEqual(before.slice(0, 3));
    expect(after[3]).toMatchObject({ state: "complete", params: before[3].params });
    expect(new Set(after.map(({ params }) => JSON.stringify(params))).size).toBe(6);
    // The float model, six trials, and the one that was cut off.
    expect(readFileSync(join(study.folder, "calls"))).toHaveLength(8);
    expect(readdirSync(study.out).filter((name) => /partial|temp/.test(name))).toEqual([]);
  });

  test("stops cleanly at Ctrl-C, with the best so far saved", async () => {
    const { study, running, evaluator } = await startHanging();
    running.child.kill("SIGINT");
    const { code, stdout } = await running.ended;
    expect(code).toBe(130);
    expect(stdout).toContain("Continue with: quantsearch resume");
    expect(isRunning(evaluator)).toBe(false);
    const smallest = Math.min(...study.trials().map(({ value }) => value as number));
    expect(readFileSync(join(study.out, "best_model.onnx"))).toHaveLength(smallest);
    expect((await runCli(["resume", study.out, "--trials", 5])).code).toBe(0);
    expect(statesOf(study)).toEqual(Array(5).fill("complete"));
  });

  test("stops at once at a second Ctrl-C, with the database whole", async () => {
    const study = tinyStudy({ n_trials: 2 });
    await study.run();
    const before = study.trials();
    // Data that never comes is something that a first Ctrl-C has to wait for.
    const stuck =
      'export default async function* () { console.error("stuck"); await new Promise(() => setInterval(() => {}, 99)); }';
    const running = startCli(["run", study.file({ calib_data: study.write("data.mjs", stuck) })]);
    await until(() => running.output.stderr.includes("stuck"));
    running.child.kill("SIGINT");
    await until(() => running.output.stderr.includes("again"));
    running.child.kill("SIGINT");
    expect((await running.ended).signal).toBe("SIGINT");
    const database = new Sqlite(join(study.out, "auto_search.db"));
    expect(database.pragma("integrity_check", { simple: true })).toBe("ok");
    database.close();
    expect(study.trials()).toEqual(before);
  });

  test("gives up on a trial that keeps killing it", async () => {
    const search_space = { ...SIX, weight: ["Int16Spec", "Int4Spec"], weight_params: {} };
    const study = tinyStudy({ search_space, search_algo: "Grid", direction: "minimize" });
    // The evaluator's parent is the search. Only the int4 model is this small.
    study.write("score.sh", 'size=$(wc -c < "$1"); [ $size -lt 2500 ] && kill -9 $PPID; echo $size');
    const file = study.file({ search_evaluator: { command: ["sh", "score.sh"] } });
    let deaths = 0;
    while ((await runCli(["run", file])).signal === "SIGKILL") deaths++;
    expect(study.trials()).toMatchObject([
      { state: "complete" },
      { state: "failed", error: expect.stringContaining(`the process died ${deaths} times`) },
    ]);
  });

  test("says so when the disk fills up, and keeps what it had finished", async () => {
    const study = tinyStudy({ search_space: ENDLESS, n_trials: 1000, search_algo: "Random" });
    const limited = ["-c", 'ulimit -f 800 && exec "$@"', "sh", process.execPath, BIN, "run", study.file(), "--quiet"];
    const { status, stderr } = spawnSync("sh", limited, { encoding: "utf8" });
    expect(status).toBe(2);
    expect(stderr).toMatch(/^error: .*disk is full.*Finished trials are kept.*\n$/);
    const finished = study.trials().filter(({ state }) => state !== "running");
    expect(finished.length).toBeGreaterThan(0);
    expect(loadModel(join(study.out, "best_model.onnx")).model.graph.nodes.length).toBeGreaterThan(0);
    rmSync(join(study.out, "best_model.onnx"));
    const { best } = await study.run({ n_trials: finished.length + 2 });
    expect(study.trials().slice(0, finished.length)).toEqual(finished);
    expect(readFileSync(join(study.out, "best_model.onnx"))).toHaveLength(best?.size_bytes as number);
  });
});
