import type { Config, TopLevelSpec } from "vega-lite";

/** Middle tones, which stand out on a light page and on a dark one. */
export const COLORS = {
  accent: "#3b82f6",
  best: "#f59e0b",
  good: "#10a37f",
  bad: "#e5484d",
  muted: "#8b95a5",
  ink: "currentColor",
} as const;

export const CATEGORIES = [COLORS.accent, COLORS.good, "#a66cf2", "#e8679f", "#1fb2cc", "#b08a4f", COLORS.muted];

export const FONT = 'Inter, "Segoe UI", "Helvetica Neue", Roboto, "Liberation Sans", Arial, sans-serif';

const text = { labelColor: COLORS.ink, labelOpacity: 0.75, labelFontSize: 11, titleColor: COLORS.ink };
const title = { titleOpacity: 0.75, titleFontSize: 11, titleFontWeight: 500 } as const;

const CONFIG: Config = {
  font: FONT,
  background: "transparent",
  view: { stroke: null },
  mark: { color: COLORS.accent },
  text: { color: COLORS.ink, fontSize: 11 },
  title: { color: COLORS.ink, subtitleColor: COLORS.ink, anchor: "start", fontSize: 14, offset: 12 },
  range: { category: CATEGORIES },
  axis: {
    ...text,
    ...title,
    titlePadding: 8,
    labelPadding: 6,
    labelLimit: 240,
    domain: false,
    ticks: false,
    gridColor: COLORS.ink,
    gridOpacity: 0.09,
  },
  legend: { ...text, ...title, orient: "top", offset: 10, labelLimit: 240 },
  header: { labelColor: COLORS.ink, titleColor: COLORS.ink },
};

export function themed(spec: TopLevelSpec): TopLevelSpec {
  const config = { ...CONFIG, ...spec.config, legend: { ...CONFIG.legend, ...spec.config?.legend } };
  return { autosize: { type: "fit-x", contains: "padding" }, ...spec, config };
}
