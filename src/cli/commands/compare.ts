import { InputError } from "../../common/errors.js";
import type { Tolerance } from "../../search/compare/difference.js";
import { defineCommand, JSON_FLAG, numeric, text, toggle } from "../command.js";
import { EXIT } from "../exit.js";
import { print, printJson } from "../print.js";
import { DATA_FLAGS, studyFlags } from "../study-flags.js";

type Bound = "min-sqnr" | "atol" | "rtol";
type Args = { a: string; b: string; data: string; params?: string; layers?: boolean; json?: boolean } & {
  [Flag in Bound]?: string;
};

function toleranceOf(args: Args): Tolerance | undefined {
  const read = (flag: Bound, least: number): number | undefined => {
    const value = numeric(args[flag]);
    if (value === undefined || (typeof value === "number" && value >= least)) return value;
    throw new InputError(`--${flag}: expected a number${least === 0 ? ", 0 or more" : " of dB"}, not "${value}".`);
  };
  const tolerance = { min_sqnr: read("min-sqnr", -Infinity), atol: read("atol", 0), rtol: read("rtol", 0) };
  return Object.values(tolerance).some((bound) => bound !== undefined) ? tolerance : undefined;
}

export const compareCommand = defineCommand({
  usage: "compare <a> <b>",
  summary: "Check one model's outputs against another's, and find where they diverge",
  positionals: { a: "The reference model", b: "The model to check" },
  flags: {
    data: { ...text("Data to run both on: .npz, .npy, .csv, a folder, a module, or random"), demandOption: true },
    params: text("A best_params.json to take the preprocessing from"),
    ...studyFlags(DATA_FLAGS),
    "min-sqnr": text("The least SQNR of each output, in dB (default: 20, unless --atol or --rtol is given)"),
    atol: { ...text("Each value must have |b - a| <= atol + rtol * |a|"), alias: "tolerance" },
    rtol: text("Likewise"),
    layers: toggle("Compare layer by layer too (default); or --no-layers"),
    ...JSON_FLAG,
  },
  examples: ["compare model.onnx output/best_model.onnx --data eval.npz --params output/best_params.json"],
  async run(args: Args) {
    const tolerance = toleranceOf(args);
    const { compareModels } = await import("../../search/compare/compare.js");
    const { readRecipe } = await import("../../search/results/recipe.js");
    const { withProgress } = await import("../progress.js");
    const { withDataFlags } = await import("../recipe-flags.js");
    const { showComparison } = await import("../show/comparison.js");
    const recipe = withDataFlags(args.params ? readRecipe(args.params) : { params: null }, args);
    const { a, b, data, layers = true } = args;
    const comparison = await withProgress({}, (options) =>
      compareModels({ ...recipe, models: [a, b], data, tolerance, layers }, options),
    );
    if (args.json) printJson(comparison);
    else print(showComparison(comparison));
    return comparison.passed ? EXIT.done : EXIT.failed;
  },
});
