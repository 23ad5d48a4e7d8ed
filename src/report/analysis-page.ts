import { basename } from "node:path";
import type { ValueHistogram } from "../sensitivity/layer-statistics.js";
import { findingsOf, noiseShare, rankedLayers, wholeRows } from "../tools/analysis-findings.js";
import type { Analysis } from "../tools/analyze.js";
import { counted, showNumber } from "../util/words.js";
import { histogramChart, profileChart, rangeChart } from "./charts/analysis-charts.js";
import { roundingChart, sensitivityChart } from "./charts/layer-charts.js";
import { shownParams } from "./insight/show-params.js";
import { showScore } from "./insight/study-view.js";
import type { Block, Card, Cell, Page, Section, Table } from "./page/blocks.js";

const MOST_HISTOGRAMS = 6;

function overview(analysis: Analysis): Section {
  const { metric, params, warnings } = analysis;
  const cards = wholeRows(analysis).map(
    ([label, { value, sqnr }]): Card => ({
      label: `${label[0].toUpperCase()}${label.slice(1)}`,
      value: value === null ? "lossless" : showScore(value, metric.unit),
      note: sqnr === null || metric.name === "sqnr" ? metric.name : `${metric.name}; SQNR ${showScore(sqnr, "dB")}`,
    }),
  );
  return {
    blocks: [
      { kind: "cards", cards },
      ...findingsOf(analysis).map((text): Block => ({ kind: "text", tone: "muted", text })),
      ...warnings.map((text): Block => ({ kind: "text", tone: "warn", text })),
      { kind: "properties", title: "Scheme", properties: shownParams(params) },
    ],
  };
}

function sensitivitySection(analysis: Analysis): Section {
  const { layers, subset } = analysis;
  const measured = layers.flatMap(({ name, only }) =>
    typeof only?.sqnr === "number" ? { name, sqnr: only.sqnr } : [],
  );
  const where = `SQNR at the model's ${subset.measured_at}`;
  return {
    heading: "Sensitivity",
    text: `On ${counted(subset.samples, "sample")}, with weights rounded to nearest.`,
    blocks: [
      ...sensitivityChart({ method: `${where}, with only that layer quantized.`, layers: measured }, []),
      ...profileChart(analysis, {
        id: "except",
        title: "One layer left float",
        caption: `${where}. The dashed line is with every layer quantized; the higher above it, the more there is to gain.`,
        sqnrOf: ({ except }) => except?.sqnr,
        reference: subset.both.sqnr,
      }),
      ...profileChart(analysis, {
        id: "build-up",
        title: "How the error builds up",
        caption: "Each layer's result against the float model's, with every layer quantized. Look for a sudden fall.",
        sqnrOf: ({ output }) => output.sqnr,
      }),
      ...roundingChart(layers),
    ],
  };
}

function layerTable(analysis: Analysis): Table {
  const fixed = (value: number | null | undefined, digits = 1): Cell =>
    typeof value === "number" ? { text: value.toFixed(digits), order: value } : null;
  const range = (spread: ValueHistogram | null): Cell =>
    spread && { text: `${showNumber(spread.min)} to ${showNumber(spread.max)}`, order: spread.max - spread.min };
  const { name } = analysis.metric;
  const scored = analysis.subset.both.value !== null;
  const layers = [...rankedLayers(analysis), ...analysis.layers.filter(({ rank }) => rank === null)];
  return {
    kind: "table",
    id: "layers",
    columns: [
      ...["rank", "layer", "op", "noise (%)", "only (dB)", "except (dB)"],
      ...(scored ? [`${name}, only`, `${name}, except`] : []),
      ...["result (dB)", "cosine", "weights", "input"],
    ],
    rows: layers.map((layer) => [
      ...[layer.rank, layer.name, layer.op, fixed(100 * noiseShare(analysis, layer))],
      ...[layer.only, layer.except].map((reading) => fixed(reading?.sqnr)),
      ...(scored ? [layer.only, layer.except].map((reading) => fixed(reading?.value, 4)) : []),
      ...[fixed(layer.output.sqnr), fixed(layer.output.cosine, 5), range(layer.weights), range(layer.input)],
    ]),
  };
}

/** Lays out the result of `analyze` as the page that is saved as analysis.html. */
export function analysisPage(analysis: Analysis): Page {
  const sides = ["weights", "input"] as const;
  const worst = rankedLayers(analysis).slice(0, MOST_HISTOGRAMS);
  return {
    title: basename(analysis.model),
    subtitle: `Analysis · ${counted(analysis.layers.length, "layer")} · ${counted(analysis.whole.samples, "sample")}`,
    sections: [
      overview(analysis),
      sensitivitySection(analysis),
      { heading: "Ranges", blocks: sides.flatMap((side) => rangeChart(analysis, side)) },
      {
        heading: "Histograms",
        text: "Of the most sensitive layers. analysis.json has every layer's.",
        blocks: worst.flatMap((layer) => sides.flatMap((side) => histogramChart(layer, side))),
      },
      { heading: "Layers", blocks: [layerTable(analysis)] },
    ],
  };
}
