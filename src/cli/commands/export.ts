import { InputError } from "../../common/errors.js";
import { defineCommand, JSON_FLAG, text } from "../command.js";
import { EXIT } from "../exit.js";
import { print, printJson } from "../print.js";

export const exportCommand = defineCommand({
  usage: "export <dir>",
  summary: "Write the model of any trial of a study",
  positionals: { dir: "The study's output folder" },
  flags: {
    trial: { ...text("The trial's number"), demandOption: true },
    output: { ...text("The file to write"), alias: "o", demandOption: true },
    ...JSON_FLAG,
  },
  async run({ dir, trial, output, json }: { dir: string; trial: string; output: string; json?: boolean }) {
    const { requestForTrial } = await import("../../search/export.js");
    const { performBuild, showBuild } = await import("../building.js");
    if (!/^\d+$/.test(trial)) throw new InputError(`--trial: expected a trial's number, not "${trial}".`);
    const result = await performBuild(requestForTrial(dir, Number(trial), output));
    if (json) printJson(result);
    else print(showBuild(result));
    return EXIT.done;
  },
});
