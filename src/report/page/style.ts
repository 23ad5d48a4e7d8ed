import type { Config, TopLevelSpec } from "vega-lite";

/** The colours are middle tones, so that they stand out in both the light and the dark theme. */
export const COLORS = {
  accent: "#3b82f6",
  best: "#f59e0b",
  good: "#10a37f",
  bad: "#e5484d",
  muted: "#8b95a5",
  ink: "currentColor",
} as const;

export const CATEGORIES = [COLORS.accent, COLORS.good, "#a66cf2", "#e8679f", "#1fb2cc", "#b08a4f", COLORS.muted];

const FONT = 'Inter, "Segoe UI", "Helvetica Neue", Roboto, "Liberation Sans", Arial, sans-serif';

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

export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f5f6f8; --panel: #fff; --line: #e1e4ea; --ink: #1a2130; --soft: #5b6576;
  --link: #1d5fd1; --good: #087a5c; --bad: #c4282e; --warn: #965c00; --muted: var(--soft);
  --mono: ui-monospace, "SF Mono", Menlo, Consolas, "Liberation Mono", monospace;
}
@media screen and (prefers-color-scheme: dark) {
  :root {
    --page: #0e1117; --panel: #171c25; --line: #2a313e; --ink: #e4e8ef; --soft: #99a3b3;
    --link: #7fb0ff; --good: #43d1a5; --bad: #ff8589; --warn: #f5b94f;
  }
}
* { box-sizing: border-box; margin: 0; }
body { background: var(--page); color: var(--ink); font: 14px/1.5 ${FONT}; overflow-wrap: anywhere; }
main { max-width: 1200px; margin: auto; padding: 20px 24px 64px; }
header { display: flex; flex-wrap: wrap; justify-content: space-between; gap: 0 24px; }
header h1, header .lead { width: 100%; }
.brand { color: var(--link); font-weight: 700; }
nav { display: flex; flex-wrap: wrap; gap: 0 18px; font-size: 13px; }
nav a { color: var(--soft); text-decoration: none; }
nav a:hover { color: var(--link); }
h1 { font-size: 28px; line-height: 1.25; letter-spacing: -0.02em; margin: 14px 0 2px; }
h2 { font-size: 19px; letter-spacing: -0.01em; margin-top: 20px; }
h2 + .lead { margin-top: -10px; }
h3 { font-size: 13px; margin-bottom: 8px; }
section { display: flex; flex-wrap: wrap; gap: 12px; margin-top: 16px; }
section > * { flex: 1 1 100%; min-width: 0; }
.half { flex-basis: max(40%, 380px); }
.third { flex: 0 1 calc((100% - 24px) / 3); }
@media (max-width: 980px) { .third { flex-basis: calc(50% - 6px); } }
@media (max-width: 640px) { .third { flex-basis: 100%; } main { padding-inline: 12px; } }
.lead, .note { color: var(--soft); }
.note { font-size: 12px; margin-top: 8px; }
.panel { background: var(--panel); border: 1px solid var(--line); border-radius: 10px; padding: 14px 16px; }
.good { color: var(--good); } .bad { color: var(--bad); } .warn { color: var(--warn); } .muted { color: var(--muted); }
.notice, .badge { background: color-mix(in srgb, currentColor 10%, var(--panel)); }
.notice.warn { background: color-mix(in srgb, ${COLORS.best} 12%, var(--panel)); }
.notice { border-left: 3px solid; border-radius: 6px; padding: 8px 14px; white-space: pre-line; }
.notice + .notice { margin-top: -6px; }
.cards { display: grid; grid-template-columns: repeat(auto-fit, minmax(250px, 1fr)); gap: 12px; }
.card h3 { color: var(--soft); margin: 0; }
.value { display: flex; flex-wrap: wrap; align-items: center; gap: 0 10px; font-size: 27px; font-weight: 700; }
.badge { border-radius: 99px; padding: 2px 10px; font-size: 12px; font-weight: 600; }
.bar { display: grid; grid-template-columns: 36px 1fr 68px; gap: 8px; align-items: center; font-size: 12px; }
.bar span { color: var(--soft); white-space: nowrap; }
.bar span:last-child { text-align: right; }
.bar i { display: block; height: 8px; min-width: 2px; border-radius: 4px; background: ${COLORS.muted}80; }
.bar:last-child i { background: ${COLORS.accent}; }
dl { display: grid; grid-template-columns: fit-content(55%) 1fr; gap: 3px 20px; font-size: 13px; }
dt { color: var(--soft); }
ul { list-style: none; padding: 0; }
li { border-top: 1px solid var(--line); padding: 8px 0; }
li .note { margin: 0; }
pre { background: var(--page); border-radius: 6px; padding: 9px 12px; margin-top: 4px; white-space: pre-wrap; }
code { font: 12px/1.5 var(--mono); user-select: all; }
code span { display: inline-block; }
report-chart, report-chart svg { display: block; overflow-x: auto; }
.halo_marks text { stroke: var(--panel); stroke-width: 4px; stroke-linejoin: round; paint-order: stroke; }
.traced_marks path:hover { stroke-width: 4px; opacity: 1; }
report-table.panel { padding: 0; overflow: hidden; }
.scroller { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: 12.5px; font-variant-numeric: tabular-nums; }
th, td { padding: 6px 10px; text-align: left; white-space: nowrap; }
td { border-top: 1px solid var(--line); }
td.long { white-space: normal; min-width: 340px; }
th { vertical-align: bottom; padding-top: 10px; }
:is(th, td):first-child { padding-left: 16px; }
.number { text-align: right; }
tbody tr:hover { background: var(--page); }
button, input { font: inherit; color: inherit; background: none; border: 0; padding: 0; text-align: inherit; }
button:enabled { cursor: pointer; }
button:disabled { opacity: 0.4; }
th button { color: var(--soft); white-space: pre; }
th[aria-sort] button { color: var(--link); }
th[aria-sort="ascending"] button::after { content: " ↑"; }
th[aria-sort="descending"] button::after { content: " ↓"; }
.pager { display: flex; align-items: center; gap: 8px; padding: 10px 16px; border-bottom: 1px solid var(--line); }
.pager span { margin-left: auto; color: var(--soft); font-size: 12px; }
.pager :is(button, input) { border: 1px solid var(--line); border-radius: 6px; padding: 3px 10px; font-size: 12px; }
.pager :is(button, span) { white-space: nowrap; }
.pager input { min-width: 0; }
#tooltip, #connection {
  position: fixed; background: var(--panel); border: 1px solid var(--line); border-radius: 8px; padding: 7px 11px;
  font-size: 12px; box-shadow: 0 4px 16px #0003; pointer-events: none;
}
#tooltip { width: max-content; max-width: min(440px, 90vw); white-space: pre-line; }
#tooltip::first-line { font-weight: 700; }
#connection { right: 16px; bottom: 16px; }
@media print { nav, .pager { display: none; } figure, .card { break-inside: avoid; } }
`;
