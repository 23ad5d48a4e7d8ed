import { InputError } from "../../common/errors.js";
import { defineCommand, numeric, text, toggle } from "../command.js";
import { DATA_FLAGS, studyFlags } from "../study-flags.js";
import { RUN_FLAGS } from "./run.js";

type Args = { study: string; params?: string; samples?: string; all?: boolean; json?: boolean; quiet?: boolean };

function samplesOf(given: string | undefined): number | undefined {
  const samples = numeric(given);
  if (samples === undefined || (typeof samples === "number" && Number.isInteger(samples) && samples > 0))
    return samples;
  throw new InputError(`--samples: expected a whole number, 1 or more, not "${given}".`);
}

export const analyzeCommand = defineCommand({
  usage: "analyze <study>",
  summary: "Find where quantization loses accuracy: weights or activations, and which layers",
  positionals: { study: "A study file (.yaml, .json, .toml), or a float .onnx model with --calib" },
  flags: {
    ...studyFlags(["calib", "eval", ...DATA_FLAGS, "seed", "metric", "evaluator", "direction", "out", "jobs"]),
    params: text("The scheme to analyze, such as a best_params.json (default: the first of search_space, or int8)"),
    samples: text("Samples to rank the layers on (default: up to 128, fewer for a large model)"),
    all: toggle("List every layer, not only the 15 most sensitive"),
    ...RUN_FLAGS,
  },
  examples: ["analyze study.yaml", "analyze model.onnx --calib calib.npz --eval eval.npz --params best_params.json"],
  async run(args: Args) {
    const samples = samplesOf(args.samples);
    const { performAnalysis } = await import("../analyzing.js");
    return performAnalysis({ ...args, samples });
  },
});
