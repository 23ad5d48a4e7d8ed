import { join } from "node:path";
import { type Config, resolveConfig } from "../../config/config.js";
import { readRecipe } from "../../config/recipe.js";
import { analysisPage } from "../../report/analysis-page.js";
import { showParams } from "../../report/insight/show-params.js";
import { renderPage } from "../../report/page/markup.js";
import { findingsOf, noiseShare, rankedLayers, wholeRows } from "../../tools/analysis-findings.js";
import { type Analysis, type AnalyzedLayer, analyze } from "../../tools/analyze.js";
import { explainDiskError, InputError } from "../../util/errors.js";
import { makeFolder, writeAtomically } from "../../util/files.js";
import type { JsonObject } from "../../util/json.js";
import { counted, showNumber } from "../../util/words.js";
import { sourcesFor } from "../flags/flag-sources.js";
import { EXIT } from "../terminal/exit.js";
import { print, printJson, shortPath, table } from "../terminal/print.js";
import { withProgress } from "../terminal/progress.js";

type Request = { study: string; params?: string; samples?: number; all?: boolean; json?: boolean; quiet?: boolean };

/** A recipe's scheme. Its way of feeding the data fills in whatever the study and the flags leave open. */
function withRecipe(config: Config, path: string): [Config, JsonObject] {
  const { params, preprocess, batch_size } = readRecipe(path);
  if (!params) throw new InputError(`${path} stands for the float model, so there is no scheme to analyze.`);
  const feeding = {
    preprocess: config.preprocess ?? preprocess ?? undefined,
    batch_size: config.batch_size ?? batch_size,
  };
  return [{ ...config, ...feeding }, params as JsonObject];
}

function save(analysis: Analysis, folder: string): { report: string; json: string } {
  const files = { report: join(folder, "analysis.html"), json: join(folder, "analysis.json") };
  try {
    makeFolder(folder);
    writeAtomically(files.json, `${JSON.stringify(analysis, null, 2)}\n`);
    writeAtomically(files.report, renderPage(analysisPage(analysis)));
  } catch (error) {
    throw explainDiskError(error, folder, "Choose another output_dir (--out).");
  }
  return files;
}

/** Analyzes from the command line, and returns the exit code. */
export async function performAnalysis(request: Request): Promise<number> {
  const study = resolveConfig(sourcesFor(request.study, request));
  const [config, params] = request.params ? withRecipe(study, request.params) : [study];
  const analysis = await withProgress(request, (options) =>
    analyze(config, { params, source: request.params, samples: request.samples }, options),
  );
  const files = save(analysis, config.output_dir);
  if (request.json) printJson({ ...analysis, files });
  else print(showAnalysis(analysis, files, request.all === true));
  return EXIT.done;
}

const MOST_ROWS = 15;

const decibels = (value: number | null | undefined): string => value?.toFixed(1) ?? "-";
const score = (value: number | null | undefined): string => (typeof value === "number" ? showNumber(value) : "-");

function wholeTable(analysis: Analysis): string {
  const { name } = analysis.metric;
  const rows = wholeRows(analysis).map(([label, { value, sqnr }]) => [label, score(value), decibels(sqnr)]);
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
    decibels(layer.only?.sqnr),
    decibels(layer.except?.sqnr),
    ...(scored ? [score(layer.only?.value), score(layer.except?.value)] : []),
    decibels(layer.weight_sqnr),
    decibels(layer.activation_sqnr),
    decibels(layer.output.sqnr),
    layer.output.cosine.toFixed(5),
  ]);
  return table([[...header, "weights", "input", "result", "cosine"], ...rows], "rllrrrrrrrrr");
}

function legend({ subset: { samples, measured_at, float, both }, metric }: Analysis): string[] {
  const scores = both.value === null ? "" : ` and ${metric.name} ${score(both.value)} (float: ${score(float.value)})`;
  return [
    `Layers, on ${counted(samples, "sample")}, where all of them quantized give ${decibels(both.sqnr)} dB${scores}.`,
    `only, except: SQNR (dB) at the model's ${measured_at}, with only this layer quantized, or all but it.`,
    "weights, input: SQNR of their own rounding. result, cosine: the layer's output, with all layers quantized.",
  ];
}

/** The whole model, the ranked layers, what to try, and the files. */
export function showAnalysis(analysis: Analysis, files: Record<string, string>, everyLayer: boolean): string {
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
