import { InputError } from "../../common/errors.js";
import { defineCommand, JSON_FLAG, toggle } from "../command.js";
import { EXIT } from "../exit.js";
import { print, printExactly, printJson } from "../print.js";

export const trialsCommand = defineCommand({
  usage: "trials <dir>",
  summary: "List a study's trials, also while it runs",
  positionals: { dir: "The study's output folder" },
  flags: { ...JSON_FLAG, csv: toggle("Print CSV, a column for each parameter") },
  async run({ dir, json, csv }: { dir: string; json?: boolean; csv?: boolean }) {
    if (json && csv) throw new InputError("--json and --csv exclude each other. Keep one.");
    const { openStoreReadOnly } = await import("../../store/sqlite.js");
    const { locateStudy } = await import("../../search/results/files.js");
    const { readNote } = await import("../../search/results/notes.js");
    const { listTrials } = await import("../../search/results/trials.js");
    const { trialsAsCsv, trialsAsTable } = await import("../show/trials.js");
    const store = openStoreReadOnly(locateStudy(dir).database);
    const trials = listTrials(store);
    if (json) printJson(trials);
    else if (csv) printExactly(trialsAsCsv(trials));
    else
      print(trialsAsTable(trials, readNote(store, "setup")?.metric.name ?? "value", readNote(store, "best")?.number));
    return EXIT.done;
  },
});
