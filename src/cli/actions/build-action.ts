// The work of the `quantize` and `export` commands, which build models without searching.

import { statSync } from "node:fs";
import { join, parse, resolve } from "node:path";
import { showCoverage } from "../../report/insight/show-params.js";
import { type BuildRequest, buildModel, type QuantizeResult } from "../../tools/build-model.js";
import { Cancelled, InputError, messageOf } from "../../util/errors.js";
import { showBytes } from "../../util/words.js";
import { recipeFromFlags, type SchemeArgs } from "../flags/scheme-flags.js";
import { FLAG_NAMES } from "../flags/study-flags.js";
import { EXIT, exitCodeOf, print, printable, printJson, reportError, shortPath } from "../terminal/print.js";
import { withProgress } from "../terminal/progress.js";

export type QuantizeArgs = SchemeArgs & { models: string[]; output: string; scales?: string; json?: boolean };

/** Returns the file to write for each model: `target` itself, or a file inside it if it is a folder. */
function destinations(models: string[], target: string, flag: string, ending: string): string[] {
  const stats = statSync(target, { throwIfNoEntry: false });
  const isFolder = stats?.isDirectory() ?? /[/\\]$/.test(target);
  if (!isFolder && models.length === 1) return [target];
  if (!isFolder && (stats || /\.(onnx|json)$/i.test(target))) {
    throw new InputError(`${flag} ${target}: several models need a folder to be written to.`);
  }
  const files = models.map((model) => join(target, parse(model).name + ending));
  for (const [at, file] of files.entries()) {
    const first = files.indexOf(file);
    if (first < at) throw new InputError(`${models[first]} and ${models[at]} would both become ${file}. Rename one.`);
    if (models.some((model) => resolve(model) === resolve(file))) {
      throw new InputError(`${models[at]} would become ${file}, which is one of the models. Choose another folder.`);
    }
  }
  return files;
}

/** Quantizes each model, continuing after any that fails, and returns the exit code. */
export async function quantizeModels(args: QuantizeArgs): Promise<number> {
  const { models, calib: calib_data, json } = args;
  const { recipe, note } = recipeFromFlags(args);
  const outputs = destinations(models, args.output, "--output", ".quant.onnx");
  const tables = args.scales === undefined ? [] : destinations(models, args.scales, "--scales", ".scales.json");
  if (note) process.stderr.write(`${note}\n`);
  const inputs = { "one of the models": models, "the recipe": args.params };
  const results: object[] = [];
  const failures: number[] = [];
  for (const [at, model] of models.entries()) {
    if (models.length > 1) process.stderr.write(`[${at + 1}/${models.length}] ${printable(model)}\n`);
    try {
      const files = { model_input: model, calib_data, output: outputs[at], scales: tables[at] };
      const result = await performBuild({ ...files, recipe, inputs, place: (key) => FLAG_NAMES[key] ?? key });
      results.push({ model, ...result });
      if (!json) print(showBuild(result), ...(result.scales ? [`Its scales are in ${shortPath(result.scales)}.`] : []));
    } catch (error) {
      if (models.length === 1 || error instanceof Cancelled) throw error;
      reportError(error);
      results.push({ model, error: messageOf(error) });
      failures.push(exitCodeOf(error));
    }
  }
  if (json) printJson(models.length === 1 ? results[0] : results);
  else if (failures.length > 0) print(`${failures.length} of ${models.length} models failed.`);
  return Math.max(EXIT.done, ...failures);
}

export function performBuild(request: BuildRequest): Promise<QuantizeResult> {
  return withProgress({}, (options) => buildModel(request, options));
}

export function showBuild({ output, size_bytes, float_size_bytes, coverage }: QuantizeResult): string {
  const size = `${showBytes(size_bytes)}, ${(size_bytes / float_size_bytes).toFixed(2)}× the float model`;
  return [`Wrote ${shortPath(output)}: ${size}.`, ...(coverage ? [showCoverage(coverage)] : [])].join("\n");
}
