import { join } from "node:path";
import { explainDiskError } from "../../common/errors.js";
import { defineCommand, JSON_FLAG, text } from "../command.js";
import { EXIT } from "../exit.js";
import { print, printJson, shortPath } from "../print.js";

const FORMATS = ["html", "svg", "png"] as const;
type Format = (typeof FORMATS)[number];

async function write(dir: string, format: Format): Promise<string[]> {
  const { openStoreReadOnly } = await import("../../store/sqlite.js");
  const { locateStudy } = await import("../../search/results/files.js");
  const { reportPage, writeReport } = await import("../../report/report.js");
  const location = locateStudy(dir);
  const store = openStoreReadOnly(location.database);
  try {
    if (format === "html") return [writeReport(store, location)];
    const { writeCharts } = await import("../../report/images.js");
    return await writeCharts(reportPage(store, location), join(location.folder, "charts"), format);
  } catch (error) {
    throw explainDiskError(error, location.folder, "Copy the study to a folder that you can write, or use dashboard.");
  }
}

export const reportCommand = defineCommand({
  usage: "report <dir>",
  summary: "Write a study's report again, or its charts as images",
  positionals: { dir: "The study's output folder" },
  flags: {
    format: { ...text("html writes report.html; svg and png write charts/"), choices: FORMATS, default: "html" },
    ...JSON_FLAG,
  },
  async run({ dir, format, json }: { dir: string; format: Format; json?: boolean }) {
    const files = await write(dir, format);
    if (json) printJson({ format, files });
    else if (files.length > 0) print(...files.map(shortPath));
    else process.stderr.write("The study has nothing to chart yet.\n");
    return EXIT.done;
  },
});
