// The commands that read a stored study: trials, report, dashboard and export.

import { once } from "node:events";
import { statSync } from "node:fs";
import { join } from "node:path";
import { explainMachineFault, InputError, messageOf } from "../../util/errors.js";
import { isOwnPage, makeRoom } from "../../util/user-files.js";
import { defineCommand, JSON_FLAG, text, toggle } from "../flags/command.js";
import { EXIT, print, printExactly, printJson, printWarning, shortPath, untilInterrupted } from "../terminal/print.js";

export const trialsCommand = defineCommand({
  usage: "trials <dir>",
  summary: "List a study's trials, also while it runs",
  positionals: { dir: "The study's output folder" },
  flags: { ...JSON_FLAG, csv: toggle("Print CSV, a column for each parameter") },
  async run({ dir, json, csv }: { dir: string; json?: boolean; csv?: boolean }) {
    if (json && csv) throw new InputError("--json and --csv exclude each other. Keep one.");
    const { openStorageReadOnly } = await import("../../optimizer/storage/sqlite.js");
    const { locateStudy } = await import("../../config/output-files.js");
    const { readNote } = await import("../../search/results/notes.js");
    const { listTrials } = await import("../../search/results/trials.js");
    const { trialsAsCsv, trialsAsTable } = await import("../actions/show-trials.js");
    const store = openStorageReadOnly(locateStudy(dir).database);
    const trials = listTrials(store);
    if (json) printJson(trials);
    else if (csv) printExactly(trialsAsCsv(trials));
    else
      print(trialsAsTable(trials, readNote(store, "setup")?.metric.name ?? "value", readNote(store, "best")?.number));
    return EXIT.done;
  },
});

const FORMATS = ["html", "svg", "png"] as const;
type Format = (typeof FORMATS)[number];

async function writeReportAs(dir: string, format: Format): Promise<string[]> {
  const { openStorageReadOnly } = await import("../../optimizer/storage/sqlite.js");
  const { FILES, locateStudy } = await import("../../config/output-files.js");
  const { reportPage, writeReport } = await import("../../report/report.js");
  const location = locateStudy(dir);
  const store = openStorageReadOnly(location.database);
  try {
    if (format === "html") {
      makeRoom(location.folder, { [FILES.report]: isOwnPage }, printWarning);
      return [writeReport(store, location)];
    }
    const { writeCharts } = await import("../../report/chart-images.js");
    return await writeCharts(reportPage(store, location), join(location.folder, "charts"), format, printWarning);
  } catch (error) {
    throw explainMachineFault(
      error,
      location.folder,
      "Copy the study to a folder that you can write, or use dashboard.",
    );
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
    const files = await writeReportAs(dir, format);
    if (json) printJson({ format, files });
    else if (files.length > 0) print(...files.map(shortPath));
    else process.stderr.write("The study has nothing to chart yet.\n");
    return EXIT.done;
  },
});

const DEFAULT_PORT = 8642;

function portsFor(port: string | undefined): number[] {
  if (port === undefined) return [DEFAULT_PORT, 0];
  if (/^\d+$/.test(port) && Number(port) <= 65535) return [Number(port)];
  throw new InputError(`--port: expected a number from 0 to 65535, not "${port}".`);
}

export const dashboardCommand = defineCommand({
  usage: "dashboard <dir>",
  summary: "Watch a study's report in a browser while it runs",
  positionals: { dir: "The study's output folder" },
  flags: { port: text(`The port on 127.0.0.1; 0 is any free one [default: ${DEFAULT_PORT}, if free]`), ...JSON_FLAG },
  async run({ dir, port, json }: { dir: string; port?: string; json?: boolean }) {
    const ports = portsFor(port);
    const { serveDashboard } = await import("../../report/dashboard.js");
    const { locateStudy } = await import("../../config/output-files.js");
    const { openStorageReadOnly } = await import("../../optimizer/storage/sqlite.js");
    try {
      openStorageReadOnly(locateStudy(dir).database);
    } catch (error) {
      // A study may yet start in an existing folder. Any other path must hold a study already.
      if (!statSync(dir, { throwIfNoEntry: false })?.isDirectory()) throw error;
      printWarning(`${messageOf(error)} Waiting for one to start there.`);
    }
    await untilInterrupted(async (signal) => {
      const stopped = once(signal, "abort");
      const { url, close } = await serveDashboard(dir, ports);
      if (json) printJson({ url });
      else print(url);
      process.stderr.write("Open this address in a browser. Ctrl-C stops the dashboard, not the search.\n");
      await stopped;
      await close();
    });
    return EXIT.done;
  },
});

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
    const { requestForTrial } = await import("../../tools/build-model.js");
    const { performBuild, showBuild } = await import("../actions/build-action.js");
    if (!/^\d+$/.test(trial)) throw new InputError(`--trial: expected a trial's number, not "${trial}".`);
    const result = await performBuild(requestForTrial(dir, Number(trial), output));
    if (json) printJson(result);
    else print(showBuild(result));
    return EXIT.done;
  },
});
