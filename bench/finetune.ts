// Benchmarks GPTQ and AdaRound: against AdaRound in PyTorch, in two-stage searches, and on larger models.

import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { score } from "../src/evaluation/score.js";
import { Reporter, type SearchTrial } from "../src/execution/events.js";
import { parseParams } from "../src/quantization/config/scheme.js";
import { withSession } from "../src/runtime/session.js";
import { loadStudyInputs } from "../src/search/setup/study-inputs.js";
import { TrialContext } from "../src/trial/trial-context.js";
import { UNCONTROLLED } from "../src/util/control.js";
import { readDocument } from "../src/util/documents/document.js";
import { packagePath } from "../src/util/files.js";
import { writeResNet50 } from "./resnet50.js";
import { median } from "./sampler-runs.js";
import type { Section } from "./section.js";
import { benchFolder, type Case, runCommand, runStudy, suiteCases } from "./suite.js";

type Cases = Record<string, Case>;

interface Outcome {
  sqnr: number;
  /** CPU time from the prepared float model to the quantized one: weight ranges, passes over the data and fitting. */
  seconds: number;
}

const ROUNDS = 3;

/** The PyTorch baseline's results from another machine, used when PyTorch is not installed. */
const RECORDED: Record<string, Outcome> = {
  "fashion-mobilenet": { sqnr: 32.7, seconds: 22 },
  "fashion-resnet": { sqnr: 35.0, seconds: 21 },
};

/** How many dB each method may fall short of the baseline, and how many times its speed it should have. */
const TARGETS = { adaround: { shortfall: 0.5, speed: 4 }, gptq: { shortfall: 1, speed: 15 } };

const FOUR_BITS = {
  activation: null,
  weight: "Int4Spec",
  weight_params: { quant_granularity: "Channel", symmetric: true, calibration_method: "MinMSE" },
};

const EIGHT_BITS = {
  activation_params: { calibration_method: "MinMSE" },
  weight_params: { quant_granularity: "Channel", reduce_range: "pairs" },
  placement: "fused",
};

const metOrMissed = (met: boolean): string => (met ? "met" : "missed");

/** `sharedFolder` holds suite/, with the models, their data and adaround_reference.py. */
export async function finetuneBench(sharedFolder: string): Promise<Section[]> {
  const cases: Cases = Object.fromEntries(suiteCases(sharedFolder).map((each) => [each.name, each]));
  return [
    await againstPyTorch(cases, join(sharedFolder, "suite", "adaround_reference.py")),
    await twoStageSearches(cases),
    await largerModels(cases),
  ];
}

/** Debian's packages of PyTorch serve only its own interpreter, which need not be the first on the path. */
function findPython(): string | undefined {
  return ["/usr/bin/python3", "python3"].find((python) => spawnSync(python, ["-c", "import torch, onnx"]).status === 0);
}

/** Runs a script unchanged, except that its timer counts CPU time, as ours does. */
const ON_CPU_TIME =
  "import runpy, sys, time; time.perf_counter = time.process_time; sys.argv.pop(0); runpy.run_path(sys.argv[0])";

function runBaseline(python: string, script: string, name: string): Outcome {
  const { status, stdout, stderr } = spawnSync(python, ["-c", ON_CPU_TIME, script, name.replace("fashion-", "")], {
    encoding: "utf8",
    env: { ...process.env, OPENBLAS_NUM_THREADS: "1" },
  });
  if (status !== 0) throw new Error(`${script} ended with ${status}:\n${stderr}`);
  return JSON.parse(stdout);
}

async function openCase(keys: Case["keys"]): Promise<TrialContext> {
  const scratch = benchFolder();
  const { studyInputs } = await loadStudyInputs(
    { ...keys, seed: 0, runtime: "cpu", place: String },
    scratch,
    new Reporter(),
  );
  const cache = { results: benchFolder(), claims: join(scratch, "claims") };
  return new TrialContext(studyInputs, { cache, scratch, threads: 1 });
}

/** Times one trial from a cold cache. It runs on this thread, so that its CPU time excludes the rest of a search. */
async function timeTrial(keys: Case["keys"], given: object): Promise<Outcome> {
  const context = await openCase(keys);
  const [params, control] = [parseParams(given), UNCONTROLLED];
  await context.quantizer.prepared(params, control);
  const started = process.cpuUsage();
  const { model } = await context.quantizer.quantize(params, control);
  const { user, system } = process.cpuUsage(started);
  const job = { data: context.evaluation(), reference: context.reference(["sqnr"]), control };
  const { values } = await withSession(model, {}, (session) =>
    score({ ...job, metrics: ["sqnr"], run: ({ feeds }) => session.run(feeds) }),
  );
  context.close();
  return { sqnr: values.sqnr as number, seconds: (user + system) / 1e6 };
}

function medianOutcome(outcomes: Outcome[]): Outcome {
  return { sqnr: median(outcomes.map(({ sqnr }) => sqnr)), seconds: median(outcomes.map(({ seconds }) => seconds)) };
}

async function againstPyTorch(cases: Cases, script: string): Promise<Section> {
  const python = findPython();
  const rows: Section["rows"] = [];
  for (const [name, recorded] of Object.entries(RECORDED)) {
    const runs: Record<string, Outcome[]> = { baseline: [], adaround: [], gptq: [] };
    for (let round = 0; round < ROUNDS; round++) {
      runs.baseline.push(python ? runBaseline(python, script, name) : recorded);
      for (const algorithms of Object.keys(TARGETS)) {
        runs[algorithms].push(await timeTrial(cases[name].keys, { ...FOUR_BITS, algorithms }));
      }
    }
    const baseline = medianOutcome(runs.baseline);
    const label = python ? "PyTorch AdaRound" : "PyTorch AdaRound (recorded)";
    rows.push([name, label, baseline.sqnr.toFixed(1), baseline.seconds.toFixed(2), "", "", ""]);
    for (const [method, target] of Object.entries(TARGETS)) {
      const { sqnr, seconds } = medianOutcome(runs[method]);
      const speed = baseline.seconds / seconds;
      const quality = `within ${target.shortfall} dB: ${metOrMissed(sqnr >= baseline.sqnr - target.shortfall)}`;
      const pace = `${target.speed}×: ${python ? metOrMissed(speed >= target.speed) : "not run side by side"}`;
      rows.push([name, method, sqnr.toFixed(1), seconds.toFixed(2), `${speed.toFixed(1)}×`, quality, pace]);
    }
  }
  return {
    title: "Finetuning against AdaRound in PyTorch",
    method:
      "4-bit symmetric per-channel MinMSE weights, float activations, 1000 iterations a layer, one thread. " +
      `Medians of ${ROUNDS} rounds, taken in turns. SQNR is on the evaluation data.`,
    columns: ["model", "method", "SQNR, dB", "seconds", "speed", "quality target", "speed target"],
    rows,
    notes: [
      "Seconds are CPU time. Ours include the passes of both models over the data, which the baseline's leave out. " +
        "It steps on minibatches of 2, where ours steps on a Gram matrix.",
      ...(python ? [] : ["Python with torch and onnx was not found: the baseline's figures are from another machine."]),
    ],
  };
}

async function twoStageSearches(cases: Cases): Promise<Section> {
  const example = readDocument(packagePath("studies/fashion-mobilenet-w4.yaml")).value as Record<string, unknown>;
  const { search_space, two_stage_search, search_metric, n_trials } = example;
  const searches = [
    {
      name: "fashion-mobilenet",
      label: "4-bit per-tensor weights",
      keys: { search_space, two_stage_search, n_trials },
    },
    { name: "ocr-direction", label: "A8W8_SEARCH", keys: { search_space: "A8W8_SEARCH" } },
  ];
  const rows: Section["rows"] = [];
  for (const { name, label, keys } of searches) {
    // Without pruning, the worst calibration has a true score too.
    const study = { ...cases[name].keys, ...keys, search_metric, pruning: false };
    const { summary, folder, seconds, peakMegabytes } = await runStudy(study);
    const trials: SearchTrial[] = JSON.parse((await runCommand(["trials", folder, "--json"])).stdout);
    const [first, second] = ["calibration", "finetune"].map((stage) =>
      trials.filter((trial) => trial.stage === stage && trial.state === "complete").map(({ value }) => Number(value)),
    );
    const accuracies = [Math.min(...first), Math.max(...first), Math.max(...second), Number(summary.float.value)];
    const drop = Number(summary.float.value) - Number(summary.best?.value);
    const finished = summary.trials.failed === 0 && second.length > 0;
    const target =
      "n_trials" in keys ? `within 1.5 points: ${metOrMissed(drop <= 0.015)}` : `ends: ${metOrMissed(finished)}`;
    const shown = accuracies.map((accuracy) => accuracy.toFixed(3));
    const costs = [seconds.toFixed(0), peakMegabytes.toFixed(0)];
    rows.push([name, label, `${first.length} + ${second.length}`, ...shown, ...costs, target]);
  }
  const stages = ["worst calibration", "best calibration", "best finetuned", "float"];
  return {
    title: "Two-stage searches",
    method:
      "Accuracy on the evaluation data, which also picks the winner. Wall time and peak memory of the whole command, " +
      "with a job for each core and no pruning. The first search is studies/fashion-mobilenet-w4.yaml.",
    columns: ["model", "space", "trials", ...stages, "seconds", "peak MB", "target"],
    rows,
  };
}

async function largerModels(cases: Cases): Promise<Section> {
  const nearest = { label: "nearest", params: {} };
  const bias = { label: "bias_correction", params: { bias_correction: true } };
  const gptq = { label: "gptq", params: { algorithms: "gptq" } };
  const adaround = { label: "adaround", params: { algorithms: "adaround" } };
  const models = [
    { name: "ocr-text", keys: cases["ocr-text"].keys, methods: [nearest, bias, gptq, adaround], limit: 2000 },
    { name: "ResNet-50", keys: writeResNet50(), methods: [nearest, gptq] },
  ];
  const rows: Section["rows"] = [];
  for (const { name, keys, methods, limit } of models) {
    for (const { label, params } of methods) {
      const first_trials = [{ ...EIGHT_BITS, ...params }];
      const study = { ...keys, first_trials, search_metric: "sqnr", n_trials: 1, n_jobs: 1, threads: 1 };
      const { summary, seconds, peakMegabytes } = await runStudy({ ...study, plot_results: false });
      const target = limit ? `under ${limit} MB: ${metOrMissed(peakMegabytes < limit)}` : "";
      const sqnr = Number(summary.best?.value).toFixed(1);
      rows.push([name, label, sqnr, seconds.toFixed(1), peakMegabytes.toFixed(0), target]);
    }
  }
  return {
    title: "Finetuning larger models",
    method:
      "A one-trial search from a cold cache, on one thread: uint8 activations, per-channel int8 weights, and each " +
      "method's defaults. Wall time and peak memory of the whole command, so a method costs what it adds to nearest.",
    columns: ["model", "method", "SQNR, dB", "seconds", "peak MB", "target"],
    rows,
    notes: ["The ResNet-50 has random weights and is fed noise: it measures cost, and its SQNR says little."],
  };
}
