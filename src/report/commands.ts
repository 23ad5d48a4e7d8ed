import { existsSync, realpathSync } from "node:fs";
import { basename, isAbsolute, join, parse, relative, resolve, sep } from "node:path";
import { shellWord } from "../common/shell.js";
import { FILES } from "../search/results/files.js";
import type { Block } from "./blocks.js";
import type { StudyView } from "./study.js";

const real = (path: string): string => (existsSync(path) ? realpathSync(path) : resolve(path));

/** As seen from the study's folder, unless the two share nothing but the root. */
export function pathFrom(folder: string, path: string): string {
  if (!isAbsolute(path)) return path;
  // A shell follows ".." from where a linked folder really is.
  const route = relative(real(folder), real(path));
  const meeting = join(real(folder), ...route.split(sep).filter((step) => step === ".."));
  if (meeting === parse(meeting).root) return path;
  return route.startsWith("-") ? `.${sep}${route}` : route;
}

/** What to type next, in the study's folder. */
export function commandsBlock({ summary, folder }: StudyView): Block[] {
  const { best, study, pareto, stop_reason, files } = summary;
  const line = (...words: string[]): string => ["quantsearch", ...words].map(shellWord).join(" ");
  const database = pathFrom(folder, files.database);
  const here = basename(database) === "auto_search.db" ? "." : database;
  const data = study.calib_data ? pathFrom(folder, study.calib_data) : "YOUR_DATA";
  const calib = study.calib_data || study.samples.calibration > 0 ? ["--calib", data] : [];
  const model = pathFrom(folder, study.model);
  const output = model === "model.onnx" ? "model.quantized.onnx" : "model.onnx";
  const commands = [
    best?.params && {
      purpose: `The model is in ${FILES.model}. To build it again, run this in the study's folder:`,
      line: line("quantize", model, ...calib, "--params", FILES.params, "-o", output),
    },
    pareto?.length && {
      purpose: "To write another model of the Pareto front, give its trial's number:",
      line: line("export", here, "--trial", String(pareto[0].number), "-o", output),
    },
    (stop_reason === "interrupted" || stop_reason === "timeout") && {
      purpose: "To continue the search:",
      line: line("resume", here),
    },
  ].filter((command) => typeof command === "object" && command !== null);
  return commands.length ? [{ kind: "commands", title: "Commands", commands, span: "half" }] : [];
}
