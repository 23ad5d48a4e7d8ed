import { defineCommand, JSON_FLAG, text } from "../command.js";
import { EXIT } from "../exit.js";
import { print, printJson } from "../print.js";
import { studyFlags } from "../study-flags.js";

export const quantizeCommand = defineCommand({
  usage: "quantize <model>",
  summary: "Quantize by a recipe, without searching",
  positionals: { model: "The float .onnx model" },
  flags: {
    ...studyFlags(["calib"]),
    params: text("A best_params.json, or a file of parameters"),
    output: { ...text("The file to write"), alias: "o", demandOption: true },
    ...JSON_FLAG,
  },
  async run(args: { model: string; calib?: string; params?: string; output: string; json?: boolean }) {
    const { DEFAULT_RECIPE, readRecipe } = await import("../../search/results/recipe.js");
    const { performBuild, showBuild } = await import("../building.js");
    const recipe = args.params ? readRecipe(args.params) : DEFAULT_RECIPE;
    const { model: model_input, calib: calib_data, output } = args;
    const result = await performBuild({ model_input, calib_data, recipe, output, place: () => "--calib" });
    if (args.json) printJson(result);
    else print(showBuild(result));
    return EXIT.done;
  },
});
