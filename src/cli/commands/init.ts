import { shellWord } from "../../common/shell.js";
import { defineCommand, JSON_FLAG, text, toggle } from "../command.js";
import { EXIT } from "../exit.js";
import { print, printJson, shortPath } from "../print.js";
import { studyFlags } from "../study-flags.js";

export const initCommand = defineCommand({
  usage: "init <model>",
  summary: "Write a commented study file for a model",
  positionals: { model: "The float .onnx model" },
  flags: {
    output: { ...text("The file to write"), alias: "o", default: "study.yaml" },
    force: toggle("Overwrite it if it exists"),
    ...studyFlags(["calib", "eval", "scale", "mean", "std", "batch-size"]),
    ...JSON_FLAG,
  },
  examples: ["init model.onnx --calib photos/ --scale 1/255"],
  async run(args: { model: string; output: string; force?: boolean; json?: boolean }) {
    const { writeStudyFile } = await import("../../search/init/study-file.js");
    const { sourceFromFlags } = await import("../sources.js");
    const result = writeStudyFile(sourceFromFlags(args, { model_input: args.model }), args.output, args.force === true);
    const [study, missing] = [shortPath(result.study), result.missing.map(shortPath)];
    const first = missing.length ? `Save your data as ${missing.join(" and ")}, check` : "Check";
    if (args.json) printJson(result);
    else print(`Wrote ${study}. ${first} its preprocessing, and then:`, `  quantsearch run ${shellWord(study)}`);
    return EXIT.done;
  },
});
