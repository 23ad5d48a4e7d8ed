import { counted, showNumber } from "../../common/words.js";
import { showParams } from "../../report/recipe.js";
import type { Analysis, AnalyzedLayer } from "../../search/analyze/analyze.js";
import { findingsOf, noiseShare, rankedLayers, wholeRows } from "../../search/analyze/findings.js";
import { shortPath, table } from "../print.js";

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
