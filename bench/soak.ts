/*
 * Kills a two-job, two-stage study with SIGKILL at random moments, and checks that it still ends with the trials and
 * the best model of an undisturbed run. Usage: npm run soak [-- <kills> [<seed>]]
 */

import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { openStorageReadOnly } from "../src/optimizer/storage/sqlite.js";
import type { TrialRecord } from "../src/optimizer/storage/storage.js";
import { packagePath } from "../src/util/files.js";
import { hashBytes } from "../src/util/hash.js";
import { createRandom } from "../src/util/random.js";

const STUDY = {
  model_input: packagePath("studies/fashion/fashion-mobilenet.onnx"),
  calib_data: packagePath("studies/fashion/calib.npz"),
  eval_data: packagePath("studies/fashion/eval.npz"),
  preprocess: { scale: "1/255" },
  search_metric: "sqnr",
  two_stage_search: true,
  n_jobs: 2,
  n_trials: 24,
  search_space: {
    activation: ["UInt8Spec"],
    activation_params: { calibration_method: ["MinMax", "Percentile", "MinMSE"] },
    weight: ["Int8Spec", "UInt8Spec"],
    weight_params: { quant_granularity: ["Tensor", "Channel"], reduce_range: [false, true] },
    cle_algo: [null, "cle"],
    algorithms: ["adaround", "gptq"],
    adaround_params: {
      only_if: { algorithms: "adaround" },
      num_iterations: [20],
      data_size: [16],
      learning_rate: { type: "float", low: 0.01, high: 0.3, log: true },
    },
    gptq_params: { only_if: { algorithms: "gptq" }, data_size: [8, 16, 32] },
  },
};

const POLL_MS = 20;

function trialsIn(folder: string): readonly TrialRecord[] {
  const database = join(folder, "auto_search.db");
  return existsSync(database) ? openStorageReadOnly(database).trials() : [];
}

const finishedIn = (folder: string): number => trialsIn(folder).filter(({ state }) => state !== "running").length;

function start(file: string, folder: string): { child: ChildProcess; ended: Promise<void> } {
  const words = [packagePath("dist/cli/main.js"), "run", file, "--out", folder, "--quiet"];
  const child = spawn(process.execPath, words, { stdio: ["ignore", "ignore", "pipe"] });
  let stderr = "";
  child.stderr.on("data", (text) => (stderr += text));
  const ended = once(child, "close").then(([code, signal]) => {
    if (code !== 0 && !child.killed) throw new Error(`A run in ${folder} ended with ${code ?? signal}:\n${stderr}`);
  });
  return { child, ended };
}

/** Kills a run `delay` ms after it has finished `count` trials. False if it ended first. */
async function killAt(file: string, folder: string, count: number, delay: number): Promise<boolean> {
  const { child, ended } = start(file, folder);
  while (child.exitCode === null && finishedIn(folder) < count) await Promise.race([sleep(POLL_MS), ended]);
  await Promise.race([sleep(delay), ended]);
  child.kill("SIGKILL");
  await ended;
  return child.signalCode === "SIGKILL";
}

/** Everything about a finished study that must not depend on what happened to it. */
function outcomeOf(folder: string): Map<string, unknown> {
  const trials = trialsIn(folder).map(({ number, stage, state, params, values, error, details }): [string, unknown] => [
    `trial ${number}`,
    { stage, state, params, values, error, model: details.hash },
  ]);
  const hashOf = (name: string): [string, unknown] => [name, hashBytes(readFileSync(join(folder, name)))];
  const files: [string, unknown] = ["the files", readdirSync(folder).filter((name) => !/-(wal|shm)$/.test(name))];
  return new Map([...trials, hashOf("best_model.onnx"), hashOf("best_params.json"), files]);
}

const [kills = 50, seed = Date.now() % 1e6] = process.argv.slice(2).map(Number);
if (![kills, seed].every(Number.isInteger)) throw new Error("Usage: npm run soak [-- <kills> [<seed>]]");
const random = createRandom(seed);
const root = mkdtempSync(join(tmpdir(), "quantsearch-soak-"));
const [file, calm, killed] = ["study.json", "calm", "killed"].map((name) => join(root, name));
writeFileSync(file, JSON.stringify(STUDY));

const began = Date.now();
await start(file, calm).ended;
const trials = trialsIn(calm);
const startupMs = (trials[0].finishedAt as number) - began;
console.log(`Undisturbed: ${trials.length} trials in ${Math.round((Date.now() - began) / 1000)} s. Seed ${seed}.`);

// Moments are drawn along the study's progress, as moments of the clock would mostly find it starting or done.
const moments = Array.from({ length: kills }, () => Math.floor(random() * trials.length)).sort((a, b) => a - b);
for (const [index, count] of moments.entries()) {
  const trialMs = (trials[count].finishedAt as number) - trials[count].startedAt;
  let span = finishedIn(killed) < count ? trialMs : startupMs;
  while (!(await killAt(file, killed, count, random() * span))) span /= 2;
  console.log(
    `Kill ${index + 1}: ${finishedIn(killed)} trials done, stage ${trialsIn(killed).at(-1)?.stage ?? "none"}.`,
  );
}
await start(file, killed).ended;

const [expected, actual] = [outcomeOf(calm), outcomeOf(killed)];
const names = new Set([...expected.keys(), ...actual.keys()]);
const differences = [...names].filter((name) => !isDeepStrictEqual(expected.get(name), actual.get(name)));
for (const name of differences) {
  console.error(`${name}: ${JSON.stringify(actual.get(name))}\n  undisturbed: ${JSON.stringify(expected.get(name))}`);
}
if (differences.length > 0) {
  console.error(`The studies differ. Both are kept in ${root}.`);
  process.exitCode = 1;
} else {
  console.log(`After ${kills} kills: the same ${trials.length} trials, and the same best model.`);
  rmSync(root, { recursive: true });
}
