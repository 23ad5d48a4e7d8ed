// Charts with a mark for each layer: its precision, its rounding noise and its sensitivity.

import type { LayerPrecision } from "../../quantization/planning/coverage.js";
import type { Sensitivity } from "../../search/results/notes.js";
import { showNumber } from "../../util/words.js";
import type { Chart } from "../page/blocks.js";
import { CATEGORIES, COLORS } from "../page/style.js";
import { TOOLTIP } from "./marks.js";

const MOST_BARS = 15;
const SIDES = [
  { side: "weights", type: "weight", sqnr: "weight_sqnr" },
  { side: "input", type: "activation", sqnr: "activation_sqnr" },
] as const;

/** Names the kernel that runs a layer. A plan records only those that the layer's formats don't imply. */
export function kernelOf({ op, kernel, weight, activation }: LayerPrecision): string {
  const [weights, input] = [weight, activation].map((type) => type !== null && type !== "float32");
  return kernel ?? (input ? "qdq" : !weights ? "float" : op === "Gather" ? "embedding" : "weight_only");
}

function describeLayer(layer: LayerPrecision): string {
  const sides = SIDES.filter(({ type }) => layer[type]).map(({ side, type, sqnr }) => {
    const noise = layer[sqnr];
    return `${side}: ${layer[type]}${noise === null ? "" : `, ${showNumber(noise)} dB`}`;
  });
  return [layer.name, `${layer.op}, ${layer.parameters} weights`, `kernel: ${kernelOf(layer)}`, ...sides].join("\n");
}

export const SQNR_CHANNEL = {
  field: "y",
  type: "quantitative",
  title: "SQNR (dB)",
  scale: { zero: false, padding: 10 },
  axis: { tickCount: 6 },
} as const;

export function layerChannel(count: number): object {
  const axis = { tickMinStep: 1, tickCount: Math.min(count, 20), format: "d", grid: false };
  const scale = { domain: [0.5, count + 0.5], nice: false };
  return { field: "x", type: "quantitative", title: "layer, in the model's order", scale, axis };
}

export function precisionChart(layers: readonly LayerPrecision[]): Chart[] {
  const gap = layers.length > 100 ? 0 : 0.04;
  const values = layers.flatMap((layer, at) =>
    SIDES.filter(({ type }) => layer[type]).map(({ side, type }) => {
      return { x: at + 0.5 + gap, end: at + 1.5 - gap, side, format: layer[type] as string, tip: describeLayer(layer) };
    }),
  );
  if (values.length === 0) return [];
  const formats = [...new Set(values.map(({ format }) => format))].sort();
  const quantized = formats.filter((format) => format !== "float32");
  const range = formats.map((format) => CATEGORIES[quantized.indexOf(format) % CATEGORIES.length] ?? COLORS.muted);
  return [
    {
      kind: "chart",
      id: "precision",
      title: "Precision by layer",
      spec: {
        height: 56,
        data: { values },
        mark: { type: "rect", cornerRadius: gap ? 3 : 0, opacity: 0.85 },
        encoding: {
          x: layerChannel(layers.length),
          x2: { field: "end" },
          y: { field: "side", sort: "descending", title: null, scale: { paddingInner: 0.15 } },
          color: { field: "format", title: null, scale: { domain: formats, range } },
          ...TOOLTIP,
        },
      },
    },
  ];
}

export function roundingChart(layers: readonly LayerPrecision[]): Chart[] {
  const values = layers.flatMap((layer, at) =>
    SIDES.flatMap(({ side, sqnr }) =>
      layer[sqnr] === null ? [] : { x: at + 1, y: layer[sqnr], side, tip: describeLayer(layer) },
    ),
  );
  if (values.length < 2) return [];
  return [
    {
      kind: "chart",
      id: "rounding",
      title: "Rounding noise by layer",
      caption: "What rounding alone does to each layer's weights and input. Lower is noisier; a bit is worth 6 dB.",
      span: "half",
      spec: {
        height: 200,
        data: { values },
        mark: { type: "point", filled: true, opacity: 0.85, size: layers.length > 100 ? 20 : 64 },
        encoding: {
          x: layerChannel(layers.length),
          y: SQNR_CHANNEL,
          color: { field: "side", title: null, sort: "descending" },
          shape: { field: "side", title: null, sort: "descending" },
          ...TOOLTIP,
        },
      },
    },
  ];
}

export function sensitivityChart({ method, layers }: Sensitivity, precisions: readonly LayerPrecision[]): Chart[] {
  if (layers.length === 0) return [];
  const byName = new Map(precisions.map((layer) => [layer.name, layer]));
  const worst = layers.toSorted((a, b) => a.sqnr - b.sqnr).slice(0, MOST_BARS);
  const values = worst.map(({ name, sqnr }) => {
    const layer = byName.get(name);
    const formats = [layer?.weight, layer?.activation].filter(Boolean).join(" / ");
    const tip = `${layer ? describeLayer(layer) : name}\noutput SQNR: ${showNumber(sqnr)} dB`;
    return { name, sqnr, label: formats, tip };
  });
  const rest = layers.length > worst.length ? ` The worst ${worst.length} of ${layers.length}.` : "";
  const labels = byName.size ? " Labels give the best model's weights and input." : "";
  return [
    {
      kind: "chart",
      id: "sensitivity",
      title: "Most sensitive layers",
      caption: `${method} Lower is more sensitive.${labels}${rest}`,
      span: "half",
      spec: {
        height: 18 * values.length,
        data: { values },
        encoding: {
          y: { field: "name", type: "nominal", sort: null, title: null, axis: { labelLimit: 200, grid: true } },
          x: { ...SQNR_CHANNEL, field: "sqnr", title: "output SQNR (dB)", scale: { zero: false, padding: 12 } },
          ...TOOLTIP,
        },
        layer: [
          { mark: { type: "circle", size: 70, opacity: 1 } },
          { mark: { type: "text", align: "left", dx: 9, opacity: 0.75 }, encoding: { text: { field: "label" } } },
        ],
      },
    },
  ];
}
