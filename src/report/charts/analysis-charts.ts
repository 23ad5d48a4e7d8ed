// The charts of analysis.html: SQNR by layer, and the ranges and histograms of weights and inputs.

import type { ValueHistogram } from "../../sensitivity/layer-statistics.js";
import type { Analysis, AnalyzedLayer } from "../../tools/analyze.js";
import { showNumber } from "../../util/words.js";
import type { Chart } from "../page/blocks.js";
import { COLORS } from "../page/style.js";
import { layerChannel, SQNR_CHANNEL } from "./layer-charts.js";
import { TOOLTIP } from "./marks.js";

interface Profile {
  id: string;
  title: string;
  caption: string;
  sqnrOf(layer: AnalyzedLayer): number | null | undefined;
  /** An SQNR to compare with, drawn as a dashed line. */
  reference?: number | null;
}

/** Plots one SQNR for each layer, in the model's order. */
export function profileChart({ layers }: Analysis, { sqnrOf, reference, ...text }: Profile): Chart[] {
  const values = layers.flatMap((layer, at) => {
    const y = sqnrOf(layer);
    return typeof y === "number" ? { x: at + 1, y, tip: `${layer.name}\n${layer.op}: ${showNumber(y)} dB` } : [];
  });
  if (values.length === 0) return [];
  const points = {
    data: { values },
    mark: { type: "circle", opacity: 0.85, size: layers.length > 100 ? 20 : 64 },
    encoding: { x: layerChannel(layers.length), y: SQNR_CHANNEL, ...TOOLTIP },
  } as const;
  const lines = (typeof reference === "number" ? [reference] : []).map((level) => ({
    data: { values: [{ y: level }] },
    mark: { type: "rule" as const, color: COLORS.muted, strokeDash: [5, 4] },
    encoding: { y: SQNR_CHANNEL },
  }));
  return [{ kind: "chart", span: "half", ...text, spec: { height: 200, layer: [...lines, points] } }];
}

const showRange = ({ min, max }: Pick<ValueHistogram, "min" | "max">): string =>
  `${showNumber(min)} to ${showNumber(max)}`;

export function rangeChart({ layers }: Analysis, side: "weights" | "input"): Chart[] {
  const values = layers.flatMap((layer, at) => {
    const spread = layer[side];
    if (!spread) return [];
    const codes = spread.quantized ? `\ncodes: ${showRange(spread.quantized)}` : "";
    return { x: at + 1, low: spread.min, high: spread.max, tip: `${layer.name}\n${showRange(spread)}${codes}` };
  });
  if (values.length === 0) return [];
  return [
    {
      kind: "chart",
      id: `${side}-ranges`,
      title: side === "weights" ? "Range of each layer's weights" : "Range of each layer's input",
      span: "half",
      spec: {
        height: 200,
        data: { values },
        mark: { type: "rule", strokeWidth: Math.max(1, Math.min(10, 300 / layers.length)), color: COLORS.accent },
        encoding: {
          x: layerChannel(layers.length),
          y: { field: "low", type: "quantitative", title: "value", axis: { tickCount: 6 } },
          y2: { field: "high" },
          ...TOOLTIP,
        },
      },
    },
  ];
}

/** Plots a tensor's histogram. Counts are on a log scale, to show the few outliers that set its range. */
export function histogramChart(layer: AnalyzedLayer, side: "weights" | "input"): Chart[] {
  const spread = layer[side];
  if (!spread || spread.min === spread.max) return [];
  const width = (spread.max - spread.min) / spread.histogram.length;
  const values = spread.histogram.flatMap((count, bin) => {
    const range = { min: spread.min + bin * width, max: spread.min + (bin + 1) * width };
    return count > 0 ? { x: range.min, end: range.max, count, tip: `${showRange(range)}: ${count}` } : [];
  });
  const x = { field: "x", type: "quantitative", title: null, axis: { tickCount: 6, grid: false } } as const;
  const ends = spread.quantized ? [{ x: spread.quantized.min }, { x: spread.quantized.max }] : [];
  const decades = Math.ceil(Math.log10(Math.max(10, ...spread.histogram)));
  const ticks = Array.from({ length: decades + 1 }, (_, power) => 10 ** power);
  const scale = { type: "log" as const, domain: [0.5, 10 ** decades], nice: false };
  return [
    {
      kind: "chart",
      id: `${side}-${layer.rank}`,
      title: `${layer.rank}. ${layer.name}: ${side}`,
      caption: ends.length > 0 ? "Values outside the dashed lines are clipped." : undefined,
      span: "half",
      spec: {
        height: 120,
        layer: [
          {
            data: { values },
            mark: { type: "rect", opacity: 0.85 },
            encoding: {
              x,
              x2: { field: "end" },
              y: { field: "count", type: "quantitative", scale, axis: { values: ticks, format: "~s" } },
              y2: { datum: 0.5 },
              ...TOOLTIP,
            },
          },
          { data: { values: ends }, mark: { type: "rule", color: COLORS.bad, strokeDash: [5, 4] }, encoding: { x } },
        ],
      },
    },
  ];
}
