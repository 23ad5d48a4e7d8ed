import { packagePath } from "../../common/files.js";
import { defineCommand, text } from "../command.js";
import { studyFlags } from "../study-flags.js";
import { RUN_FLAGS } from "./run.js";

const FOLDER = "quantsearch-demo";

export const demoCommand = defineCommand({
  usage: "demo",
  summary: "Search a small bundled model, to see what a study gives",
  flags: {
    out: text(`Where the results go (default: ${FOLDER})`),
    ...studyFlags(["trials", "jobs", "runtime", "fresh", "queue"]),
    ...RUN_FLAGS,
  },
  async run(args: { out?: string; json?: boolean; quiet?: boolean }) {
    const [{ sourcesFor }, { performSearch }] = await Promise.all([import("../sources.js"), import("../searching.js")]);
    const study = packagePath("studies/fashion-mobilenet.yaml");
    if (!args.quiet) process.stderr.write(`Quantizing a MobileNet for Fashion-MNIST, as ${study} describes.\n`);
    return performSearch(sourcesFor(study, { ...args, out: args.out ?? FOLDER }), args);
  },
});
