import { InputError } from "../../common/errors.js";
import { defineCommand, JSON_FLAG, text, toggle } from "../command.js";
import type { QuantizeArgs } from "../quantizing.js";
import { DATA_FLAGS, studyFlags } from "../study-flags.js";

export const quantizeCommand = defineCommand({
  usage: "quantize <models..>",
  summary: "Quantize by a recipe or a few flags, without searching",
  positionals: { models: "One or more float .onnx models" },
  flags: {
    output: { ...text("The file to write; for several models, a folder"), alias: "o", demandOption: true },
    ...studyFlags(["calib"]),
    params: text("A best_params.json, or a file of parameters. The other flags override it"),
    bits: text("Of the weights: 4, 8 (default) or 16"),
    "activation-bits": text("8 (default) or 16 (the default with --bits 16)"),
    "weight-only": toggle("Leave activations float (the default without --calib and --params)"),
    "per-channel": toggle("A weight scale for each channel (default); or --no-per-channel"),
    "group-size": text("A weight scale for every so many weights instead"),
    method: text("How ranges are chosen: MinMax (default), Percentile, Entropy, MinMSE and others"),
    ...studyFlags([...DATA_FLAGS, "seed"]),
    scales: text("Also write the scales and zero points to this JSON file; for several models, a folder"),
    ...JSON_FLAG,
  },
  examples: [
    "quantize model.onnx --calib calib.npz --params output/best_params.json -o model.int8.onnx",
    "quantize a.onnx b.onnx --bits 4 -o small/",
  ],
  async run(args: QuantizeArgs) {
    // The parser lets the last of the two win.
    for (const flag of ["per-channel", "weight-only"]) {
      if (process.argv.includes(`--${flag}`) && process.argv.includes(`--no-${flag}`)) {
        throw new InputError(`--${flag} and --no-${flag} exclude each other. Keep one.`);
      }
    }
    return (await import("../quantizing.js")).quantizeModels(args);
  },
});
