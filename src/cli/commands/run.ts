import { defineCommand, JSON_FLAG, toggle } from "../command.js";
import { ALL_STUDY_FLAGS, FLAG_NAMES, studyFlags } from "../study-flags.js";

export const RUN_FLAGS = { ...JSON_FLAG, quiet: toggle("Print no progress, only warnings and the result") };

export const runCommand = defineCommand({
  usage: "run <study>",
  summary: "Search, or continue the same search",
  positionals: { study: "A study file (.yaml, .json, .toml), or a float .onnx model with --calib" },
  flags: { ...studyFlags(ALL_STUDY_FLAGS), "dry-run": toggle("Check everything and show the plan"), ...RUN_FLAGS },
  examples: ["run study.yaml --trials 50", "run model.onnx --calib calib.npz --eval eval.npz --metric accuracy"],
  async run(args: { study: string; "dry-run"?: boolean; json?: boolean; quiet?: boolean }) {
    const [{ sourcesFor }, { planSearch, performSearch }] = await Promise.all([
      import("../sources.js"),
      import("../searching.js"),
    ]);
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
    const [{ sourceFromStudy }, { sourceFromFlags }, { performSearch }] = await Promise.all([
      import("../../search/config/settings.js"),
      import("../sources.js"),
      import("../searching.js"),
    ]);
    const [stored, flags] = [sourceFromStudy(args.dir), sourceFromFlags(args)];
    for (const key of ["timeout", "stop_at", "patience"]) {
      if (args.quiet || !(key in stored.keys) || key in flags.keys) continue;
      const value = `${stored.keys[key]}${key === "timeout" ? " s" : ""}`;
      process.stderr.write(`The last run's ${key} of ${value} still holds. To lift it: ${FLAG_NAMES[key]} none\n`);
    }
    return performSearch([stored, flags], args);
  },
});
