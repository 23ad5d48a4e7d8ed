import { execFileSync, spawn } from "node:child_process";
import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import type { Preprocess } from "../src/data/core/dataset.js";
import type { Section } from "./section.js";
import { benchFolder, runStudy } from "./suite.js";

// The full-size models, beside the tools that people use today. Every model is scored by the suite's own script.

const PYTHON = process.env.PYTHON ?? "python3";
const IMAGENET = { scale: 1 / 255, mean: [0.485, 0.456, 0.406], std: [0.229, 0.224, 0.225] };
const STATIC_PEERS = ["ort-static", "nncf-int8"];

export interface FullCase {
  name: string;
  preprocess?: Preprocess;
  /** The first is the one-liner. */
  peers: string[];
  /** The size budget, where the 4-bit peer does not shrink the model. */
  maxSize?: string;
}

export const FULL_CASES: FullCase[] = [
  { name: "minilm", peers: ["ort-dynamic"] },
  { name: "distilbert", peers: ["ort-dynamic"] },
  { name: "distilgpt2", peers: ["ort-dynamic"], maxSize: "18%" },
  { name: "vit-base", peers: ["ort-dynamic"], preprocess: { scale: 1 / 255, mean: 0.5, std: 0.5 } },
  { name: "resnet18", peers: STATIC_PEERS, preprocess: IMAGENET },
  { name: "resnet50", peers: STATIC_PEERS, preprocess: IMAGENET },
];

/** The suite's scripts, and the folder that `hub.py` exported the models to. */
export interface Hub {
  suite: string;
  models: string;
}

function python(hub: Hub, script: string, ...args: string[]): Promise<{ stdout: string; seconds: number }> {
  const started = performance.now();
  const env = { ...process.env, PYTHONDONTWRITEBYTECODE: "1" };
  const child = spawn(PYTHON, [join(hub.suite, script), ...args], { env, cwd: benchFolder() });
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"] as const) child[name].on("data", (chunk) => (output[name] += chunk));
  return new Promise((resolve, reject) => {
    child.on("error", reject).on("close", (code) => {
      if (code === 0) resolve({ stdout: output.stdout, seconds: (performance.now() - started) / 1000 });
      else reject(new Error(`${script} ${args.join(" ")} ended with ${code}:\n${output.stderr.slice(-2000)}`));
    });
  });
}

/** Exports the models that the folder `models` lacks. */
export async function openHub(folder: string, models: string): Promise<Hub> {
  const hub = { suite: join(folder, "suite"), models };
  const missing = FULL_CASES.filter(({ name }) => !existsSync(join(models, name, "eval.npz")));
  if (missing.length > 0) await python(hub, "hub.py", models, ...missing.map(({ name }) => name));
  return hub;
}

export interface Run {
  tool: string;
  path: string;
  /** Of the whole process. */
  seconds: number;
  peakMegabytes: number;
}

/** Writes a copy of a case's evaluation data with every sample repeated, and returns its path. */
export function repeatedData(hub: Hub, { name }: FullCase, times: number): string {
  const path = join(benchFolder(), "eval.npz");
  const script =
    "import sys, numpy as n; n.savez(sys.argv[2], **{k: n.concatenate([v] * int(sys.argv[3])) for k, v in n.load(sys.argv[1]).items()})";
  execFileSync(PYTHON, ["-c", script, join(hub.models, name, "eval.npz"), path, String(times)]);
  return path;
}

export async function runPeer(hub: Hub, { name }: FullCase, tool: string): Promise<Run> {
  const [model, folder] = [join(hub.models, name), benchFolder()];
  // A peer's first run converts the model's opset, which is not its own work.
  if (!existsSync(join(model, "opset21.onnx"))) await python(hub, "peers.py", model, folder, "ort-nbits8");
  const { stdout, seconds } = await python(hub, "peers.py", model, folder, tool);
  const { peak_mb } = JSON.parse(/^PEER .* (\{.*\})$/m.exec(stdout)?.[1] ?? "");
  return { tool, path: join(folder, `${tool}.onnx`), seconds, peakMegabytes: (peak_mb * 2 ** 20) / 1e6 };
}

export function keysOf(
  hub: Hub,
  { name, preprocess }: FullCase,
): { model_input: string; calib_data: string; eval_data: string; preprocess?: Preprocess; n_jobs: number } {
  const path = (file: string): string => join(hub.models, name, file);
  return {
    model_input: path("model.onnx"),
    calib_data: path("calib.npz"),
    eval_data: path("eval.npz"),
    preprocess,
    n_jobs: 2,
  };
}

async function runOurs(hub: Hub, each: FullCase, more: object = {}): Promise<Run> {
  const { summary, seconds, peakMegabytes } = await runStudy({ ...keysOf(hub, each), ...more });
  return { tool: "**quantsearch**", path: summary.files.model as string, seconds, peakMegabytes };
}

const COLUMNS = [
  "case",
  "tool",
  "task metric (float's)",
  "SQNR, dB",
  "size ÷ float",
  "latency ÷ float",
  "seconds",
  "peak MB",
];

async function rowsOf(hub: Hub, { name }: FullCase, runs: Run[]): Promise<Section["rows"]> {
  const { stdout } = await python(hub, "score.py", join(hub.models, name), ...runs.map(({ path }) => path));
  const scores = [...stdout.matchAll(/\{.*\}$/gm)].map(([line]) => JSON.parse(line));
  return runs.map(({ tool, seconds, peakMegabytes }, at) => {
    const { metric, float_metric, sqnr, size, latency } = scores[at];
    const figures = [
      sqnr.toFixed(1),
      size.toFixed(3),
      latency.toFixed(2),
      seconds.toFixed(0),
      peakMegabytes.toFixed(0),
    ];
    return [name, tool, `${metric} (${float_metric})`, ...figures];
  });
}

export async function fullSizeBench(hub: Hub): Promise<Section[]> {
  const [int8, small]: Section["rows"][] = [[], []];
  for (const each of FULL_CASES) {
    const runs = [await runOurs(hub, each)];
    for (const peer of each.peers) runs.push(await runPeer(hub, each, peer));
    const count = runs.length;
    if (each.peers !== STATIC_PEERS) {
      const peer = await runPeer(hub, each, "ort-nbits4");
      runs.push(await runOurs(hub, each, { max_size: each.maxSize ?? statSync(peer.path).size }), peer);
    }
    const rows = await rowsOf(hub, each, runs);
    int8.push(...rows.slice(0, count));
    small.push(...rows.slice(count));
  }
  return [
    {
      title: "The default search against the one-line quantizers",
      method:
        "No flags but the data and its preprocessing, two jobs, and no timings in the cache. The peers ran in the same " +
        "run. SQNR is of what the task reads, on the evaluation data. Latency is one sample on one thread, in turns " +
        "with the float model. The task metric is Spearman's correlation for minilm, perplexity for distilgpt2, and " +
        "otherwise accuracy. Seconds and memory are the whole process's.",
      columns: COLUMNS,
      rows: int8,
    },
    {
      title: "A size budget against 4-bit weights",
      method:
        "`max_size` is the size of the model of `ort-nbits4`. That tool does not shrink distilgpt2, whose budget is 18%.",
      columns: COLUMNS,
      rows: small,
    },
  ];
}
