// The commands that run trials: run, resume, demo and worker.

import { availableParallelism } from "node:os";
import { InputError } from "../../util/errors.js";
import { packagePath } from "../../util/files.js";
import { defineCommand, JSON_FLAG, text, toggle } from "../flags/command.js";
import { ALL_STUDY_FLAGS, FLAG_NAMES, studyFlags } from "../flags/study-flags.js";
import { EXIT } from "../terminal/print.js";

export const RUN_FLAGS = { ...JSON_FLAG, quiet: toggle("Print no progress, only warnings and the result") };

export const runCommand = defineCommand({
  usage: "run <study>",
  summary: "Search, or continue the same search",
  positionals: { study: "A study file (.yaml, .json, .toml), or a float .onnx model with --calib" },
  flags: { ...studyFlags(ALL_STUDY_FLAGS), "dry-run": toggle("Check everything and show the plan"), ...RUN_FLAGS },
  examples: ["run study.yaml --trials 50", "run model.onnx --calib calib.npz --eval eval.npz --metric accuracy"],
  async run(args: { study: string; "dry-run"?: boolean; json?: boolean; quiet?: boolean }) {
    const { sourcesFor } = await import("../flags/flag-sources.js");
    const { planSearch, performSearch } = await import("../actions/search-action.js");
    return (args["dry-run"] ? planSearch : performSearch)(sourcesFor(args.study, args), args);
  },
});

export const resumeCommand = defineCommand({
  usage: "resume <dir>",
  summary: "Continue the study in a folder",
  positionals: { dir: "The study's output folder" },
  flags: {
    ...studyFlags(["trials", "jobs", "threads", "pruning", "timeout", "trial-timeout", "stop-at", "patience", "queue"]),
    ...RUN_FLAGS,
  },
  async run(args: { dir: string; json?: boolean; quiet?: boolean }) {
    const { sourceFromStudy } = await import("../../search/results/stored-settings.js");
    const { sourceFromFlags } = await import("../flags/flag-sources.js");
    const { performSearch } = await import("../actions/search-action.js");
    const [stored, flags] = [sourceFromStudy(args.dir), sourceFromFlags(args)];
    for (const key of ["timeout", "stop_at", "patience"]) {
      if (args.quiet || !(key in stored.keys) || key in flags.keys) continue;
      const value = `${stored.keys[key]}${key === "timeout" ? " s" : ""}`;
      process.stderr.write(`The last run's ${key} of ${value} still holds. To lift it: ${FLAG_NAMES[key]} none\n`);
    }
    return performSearch([stored, flags], args);
  },
});

const DEMO_FOLDER = "quantsearch-demo";

export const demoCommand = defineCommand({
  usage: "demo",
  summary: "Search a small bundled model, to see what a study gives",
  flags: {
    out: text(`Where the results go (default: ${DEMO_FOLDER})`),
    ...studyFlags(["trials", "jobs", "threads", "runtime", "fresh", "queue"]),
    ...RUN_FLAGS,
  },
  async run(args: { out?: string; json?: boolean; quiet?: boolean }) {
    const { sourcesFor } = await import("../flags/flag-sources.js");
    const { performSearch } = await import("../actions/search-action.js");
    const study = packagePath("studies/fashion-mobilenet.yaml");
    if (!args.quiet) process.stderr.write(`Quantizing a MobileNet for Fashion-MNIST, as ${study} describes.\n`);
    return performSearch(sourcesFor(study, { ...args, out: args.out ?? DEMO_FOLDER }), args);
  },
});

const MOST_JOBS_OR_THREADS = 4096;

interface WorkerArgs {
  queue?: string;
  jobs?: string;
  threads?: string;
  evaluator?: string;
  cache?: string;
  quiet?: boolean;
}

function countOf(flag: string, given: string | undefined): number | undefined {
  if (given === undefined) return undefined;
  if (/^[1-9]\d*$/.test(given) && Number(given) <= MOST_JOBS_OR_THREADS) return Number(given);
  throw new InputError(`--${flag}: expected a whole number from 1 to ${MOST_JOBS_OR_THREADS}, not "${given}".`);
}

export const workerCommand = defineCommand({
  usage: "worker",
  summary: "Run trials for studies that were started with --queue",
  flags: {
    queue: text("The Redis URL: redis://[:password@]host[:port], or rediss:// for TLS"),
    jobs: text("Trials at once (default: one per core)"),
    threads: text("Threads for each trial (default: cores ÷ jobs)"),
    evaluator: text("The one evaluator that may run here: a module, or a study file that names it"),
    cache: text("Where models and data are kept (default: ~/.cache/quantsearch)"),
    quiet: toggle("Print only warnings"),
  },
  examples: ["worker --queue redis://host --jobs 8"],
  async run({ queue, evaluator, cache, quiet, ...args }: WorkerArgs) {
    if (!queue) throw new InputError("--queue: missing. Give the Redis URL that the study uses, such as redis://host.");
    const jobs = countOf("jobs", args.jobs) ?? availableParallelism();
    const threads = countOf("threads", args.threads);
    const { runWorker } = await import("../../tools/worker.js");
    const { withProgress } = await import("../terminal/progress.js");
    await withProgress({ quiet }, (options) => runWorker({ queue, jobs, threads, evaluator, cache }, options));
    return EXIT.done;
  },
});
