import { availableParallelism } from "node:os";
import { InputError } from "../../common/errors.js";
import { defineCommand, text, toggle } from "../command.js";
import { EXIT } from "../exit.js";

const MOST = 4096;

interface Args {
  queue?: string;
  jobs?: string;
  threads?: string;
  evaluator?: string;
  cache?: string;
  quiet?: boolean;
}

function countOf(flag: string, given: string | undefined): number | undefined {
  if (given === undefined) return undefined;
  if (/^[1-9]\d*$/.test(given) && Number(given) <= MOST) return Number(given);
  throw new InputError(`--${flag}: expected a whole number from 1 to ${MOST}, not "${given}".`);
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
  async run({ queue, evaluator, cache, quiet, ...args }: Args) {
    if (!queue) throw new InputError("--queue: missing. Give the Redis URL that the study uses, such as redis://host.");
    const jobs = countOf("jobs", args.jobs) ?? availableParallelism();
    const threads = countOf("threads", args.threads);
    const [{ work }, { withProgress }] = await Promise.all([
      import("../../search/queue/work.js"),
      import("../progress.js"),
    ]);
    await withProgress({ quiet }, (options) => work({ queue, jobs, threads, evaluator, cache }, options));
    return EXIT.done;
  },
});
