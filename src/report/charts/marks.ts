// The Vega-Lite marks and axes that the charts of trials share. To prevent injection, text from users goes only into
// data and titles, never into a field's name or an expression.

import type { TopLevelSpec } from "vega-lite";
import { describeTrial, type ScoredTrial, type StudyView, showScore } from "../insight/study-view.js";
import { COLORS } from "../page/style.js";

export type Layer = Extract<TopLevelSpec, { layer: unknown }>["layer"][number];
export type Encoding = NonNullable<Extract<Layer, { mark: unknown }>["encoding"]>;

export const TOOLTIP = { tooltip: { field: "tip" } } as const;

export function scaleOf(log: boolean): object {
  return log ? { type: "log" } : { zero: false };
}

/** Chooses an axis's ticks. A log axis gets at most three in each decade, where Vega would draw nine. */
export function ticksOf(log: boolean, [low, high]: readonly number[], tickCount: number): object {
  if (!log) return { tickCount };
  const first = Math.floor(Math.log10(low));
  const decades = Array.from({ length: Math.ceil(Math.log10(high)) - first + 1 }, (_, at) => first + at);
  const steps = 3 * Math.log10(high / low) > tickCount + 2 ? [1] : [1, 2, 5];
  const values = decades
    .flatMap((decade) => steps.map((step) => Number(`${step}e${decade}`)))
    .filter((value) => value >= low && value <= high);
  const labelExpr = "format(datum.value, datum.value < 1e-3 || datum.value >= 1e6 ? '~e' : '~f')";
  return { ...(values.length > 1 ? { values } : { tickCount }), labelExpr, labelOverlap: true };
}

export function scoreChannel({ axis: { title, scale } }: StudyView, tickCount = 6): Encoding["y"] {
  return {
    field: "y",
    type: "quantitative",
    title,
    scale,
    axis: ticksOf(scale.type === "log", scale.domain, tickCount),
  };
}

export function isBest({ summary }: StudyView, { number }: { number: number }): boolean {
  return number === summary.best?.number;
}

/** Converts a trial to a row of data for `dots`. */
export function dotOf(study: StudyView, trial: ScoredTrial, x: number, ...details: string[]): object {
  const y = study.axis.place(trial.value);
  return {
    x,
    y,
    kind: isBest(study, trial) ? "best" : trial.state === "pruned" ? "pruned (estimate)" : "complete",
    shape: y === trial.value ? "circle" : y < trial.value ? "triangle-up" : "triangle-down",
    tip: describeTrial(study, trial, ...details),
  };
}

const KINDS = { best: COLORS.best, complete: COLORS.accent, "pruned (estimate)": COLORS.muted };

/** Draws trials as dots at their scores. Pruned trials are hollow, and the best trial is drawn on top. */
export function dots(study: StudyView, rows: object[], x: Encoding["x"], { small = false } = {}): Layer {
  const crowded = rows.length > 200;
  const size = (crowded ? 16 : 56) * (small ? 0.7 : 1);
  const kindOf = (row: object): string => (row as { kind: string }).kind;
  const kinds = Object.entries(KINDS).filter(([kind]) => rows.some((row) => kindOf(row) === kind));
  const domain = kinds.map(([kind]) => kind);
  const paint = (range: string[]): Encoding["fill"] => ({
    field: "kind",
    scale: { domain, range },
    legend: small ? null : { title: null, symbolOpacity: 1, symbolSize: 60 },
  });
  const best = "datum.kind === 'best'";
  return {
    data: { values: rows.toSorted((a, b) => Number(kindOf(a) === "best") - Number(kindOf(b) === "best")) },
    mark: { type: "point", strokeWidth: crowded ? 0.8 : 1.3 },
    encoding: {
      x,
      y: scoreChannel(study, small ? 4 : 6),
      fill: paint(kinds.map(([kind, color]) => (kind.startsWith("pruned") ? "transparent" : color))),
      stroke: paint(kinds.map(([, color]) => color)),
      shape: { field: "shape", scale: null },
      size: { condition: { test: best, value: small ? 90 : 140 }, value: size },
      opacity: { condition: { test: best, value: 1 }, value: crowded ? 0.5 : 0.8 },
      ...TOOLTIP,
    },
  };
}

export function stepLine(study: StudyView, values: object[], x: Encoding["x"]): Layer {
  const mark = { type: "line", interpolate: "step-after", color: COLORS.best, strokeWidth: 1.5 } as const;
  return { data: { values }, mark, encoding: { x, y: scoreChannel(study) } };
}

/** Draws horizontal lines at the float model's score and at the goal's bound. */
export function referenceLines(study: StudyView): Layer[] {
  const { summary, axis, metric } = study;
  const lines = [
    { name: "float model", y: summary.float.value, color: COLORS.muted, right: false },
    { name: "bound", y: summary.goal?.bound, color: COLORS.bad, right: true },
  ];
  return lines.flatMap(({ name, y, color, right }): Layer[] => {
    if (typeof y !== "number" || axis.place(y) !== y) return [];
    const data = { values: [{ y, label: `${name}: ${showScore(y, metric.unit)}` }] };
    const encoding = { y: scoreChannel(study) };
    const position = right ? ({ x: "width", align: "right" } as const) : ({ x: 4, align: "left" } as const);
    return [
      { data, mark: { type: "rule", color, strokeDash: [5, 4] }, encoding },
      { data, mark: { type: "text", color, dy: -8, ...position }, encoding: { ...encoding, text: { field: "label" } } },
    ];
  });
}

export function outlierNote({ axis }: StudyView, trials: readonly ScoredTrial[]): string {
  return trials.some(({ value }) => axis.place(value) !== value) ? " Triangles lie beyond the axis." : "";
}

export function sampleNote(shown: readonly unknown[], all: readonly unknown[]): string {
  return shown.length < all.length ? ` A sample: ${shown.length} of ${all.length} trials.` : "";
}
