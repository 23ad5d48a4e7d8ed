// The `analyze` command: runs the analysis, saves it as HTML and JSON, and prints its tables.

import { join } from "node:path";
import { type Config, resolveConfig } from "../../config/config.js";
import { readRecipe } from "../../config/recipe.js";
import { analysisPage } from "../../report/analysis-page.js";
import { showParams } from "../../report/insight/show-params.js";
import { renderPage } from "../../report/page/markup.js";
import { inputsOf } from "../../search/setup/own-files.js";
import { findingsOf, noiseShare, rankedLayers, wholeRows } from "../../tools/analysis-findings.js";
import { type Analysis, type AnalyzedLayer, analyze } from "../../tools/analyze.js";
import { explainMachineFault, InputError } from "../../util/errors.js";
import { makeFolder, writeAtomically } from "../../util/files.js";
import type { JsonObject } from "../../util/json.js";
import { isJsonWith, isOwnPage, makeRoom, refuseToReplace } from "../../util/user-files.js";
import { counted } from "../../util/words.js";
import { sourcesFor } from "../flags/flag-sources.js";
import { EXIT, print, printJson, printWarning, shortPath, showOptional, table } from "../terminal/print.js";
import { withProgress } from "../terminal/progress.js";

type Request = { study: string; params?: string; samples?: number; all?: boolean; json?: boolean; quiet?: boolean };

/** Reads a recipe's scheme. Its preprocessing and batch size apply unless the study or a flag sets them. */
function withRecipe(config: Config, path: string): [Config, JsonObject] {
  const { params, preprocess, batch_size } = readRecipe(path);
  if (!params) throw new InputError(`${path} stands for the float model, so there is no scheme to analyze.`);
  const dataSettings = {
    preprocess: config.preprocess ?? preprocess ?? undefined,
    batch_size: config.batch_size ?? batch_size,
  };
  return [{ ...config, ...dataSettings }, params as JsonObject];
}

const SIGNATURES = { "analysis.html": isOwnPage, "analysis.json": isJsonWith("model", "params", "whole", "layers") };

function filesIn(folder: string): { report: string; json: string } {
  const [report, json] = Object.keys(SIGNATURES).map((name) => join(folder, name));
  return { report, json };
}

function save(analysis: Analysis, folder: string): { report: string; json: string } {
  const files = filesIn(folder);
  try {
    makeFolder(folder);
    makeRoom(folder, SIGNATURES, printWarning);
    writeAtomically(files.json, `${JSON.stringify(analysis, null, 2)}\n`);
    writeAtomically(files.report, renderPage(analysisPage(analysis)));
  } catch (error) {
    throw explainMachineFault(error, folder, "Choose another output_dir (--out).");
  }
  return files;
}

/** Runs the command and returns its exit code. */
export async function performAnalysis(request: Request): Promise<number> {
  const study = resolveConfig(sourcesFor(request.study, request));
  const [config, params] = request.params ? withRecipe(study, request.params) : [study];
  const inputs = { ...inputsOf(config), "the recipe": request.params };
  refuseToReplace(Object.values(filesIn(config.output_dir)), inputs, "Move it, or choose another output_dir (--out).");
  const analysis = await withProgress(request, (options) =>
    analyze(config, { params, source: request.params, samples: request.samples }, options),
  );
  const files = save(analysis, config.output_dir);
  if (request.json) printJson({ ...analysis, files });
  else print(showAnalysis(analysis, files, request.all === true));
  return EXIT.done;
}

const MOST_ROWS = 15;

const showDecibels = (value: number | null | undefined): string => value?.toFixed(1) ?? "-";

function wholeTable(analysis: Analysis): string {
  const { name } = analysis.metric;
  const rows = wholeRows(analysis).map(([label, { value, sqnr }]) => [label, showOptional(value), showDecibels(sqnr)]);
  const all = [[`On ${counted(analysis.whole.samples, "sample")}`, name, "sqnr (dB)"], ...rows];
  return table(name === "sqnr" ? all.map((row) => row.toSpliced(1, 1)) : all, "lrr");
}

function layerTable(analysis: Analysis, layers: AnalyzedLayer[]): string {
  const scored = analysis.subset.both.value !== null;
  const { name } = analysis.metric;
  const header = ["", "layer", "op", "noise", "only", "except", ...(scored ? [`${name} only`, "except"] : [])];
  const rows = layers.map((layer) => [
    String(layer.rank),
    layer.name,
    layer.op,
    `${(100 * noiseShare(analysis, layer)).toFixed(0)}%`,
    showDecibels(layer.only?.sqnr),
    showDecibels(layer.except?.sqnr),
    ...(scored ? [showOptional(layer.only?.value), showOptional(layer.except?.value)] : []),
    showDecibels(layer.weight_sqnr),
    showDecibels(layer.activation_sqnr),
    showDecibels(layer.output.sqnr),
    layer.output.cosine.toFixed(5),
  ]);
  return table([[...header, "weights", "input", "result", "cosine"], ...rows], "rllrrrrrrrrr");
}

function legend({ subset: { samples, measured_at, float, both }, metric }: Analysis): string[] {
  const scores =
    both.value === null ? "" : ` and ${metric.name} ${showOptional(both.value)} (float: ${showOptional(float.value)})`;
  return [
    `Layers, on ${counted(samples, "sample")}, where all of them quantized give ${showDecibels(both.sqnr)} dB${scores}.`,
    `only, except: SQNR (dB) at the model's ${measured_at}, with only this layer quantized, or all but it.`,
    "weights, input: SQNR of their own rounding. result, cosine: the layer's output, with all layers quantized.",
  ];
}

/** Formats the whole model's scores, the ranked layers, the advice, and the paths of the saved files. */
function showAnalysis(analysis: Analysis, files: Record<string, string>, everyLayer: boolean): string {
  const ranked = rankedLayers(analysis);
  const shown = everyLayer ? ranked : ranked.slice(0, MOST_ROWS);
  return [
    ...["", "Scheme:", ...showParams(analysis.params), "", wholeTable(analysis), ""],
    ...[...legend(analysis), "", layerTable(analysis, shown)],
    ...(shown.length < ranked.length ? [`And ${ranked.length - shown.length} more; --all lists them.`] : []),
    ...["", ...findingsOf(analysis), ""],
    table(Object.entries(files).map(([role, path]) => [role, shortPath(path)])),
  ].join("\n");
}
