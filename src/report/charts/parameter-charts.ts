// Charts of the score against the parameters: a slice plot for each one, and parallel coordinates for several.

import { gain } from "../../evaluation/metrics/metric.js";
import { median } from "../../util/math.js";
import { showNumber } from "../../util/words.js";
import type { Parameter } from "../insight/parameters.js";
import { extent, scatter, thin } from "../insight/statistics.js";
import { describeTrial, type ScoredTrial, type StudyView, showScore } from "../insight/study-view.js";
import type { Chart } from "../page/blocks.js";
import { COLORS } from "../page/style.js";
import { dotOf, dots, isBest, type Layer, sampleNote, scaleOf, scoreChannel, TOOLTIP, ticksOf } from "./marks.js";

const MOST_DOTS = 400;
/** Labels are slanted when they need more than this many characters side by side. */
const LABEL_ROOM = 44;
const QUANTITY = { field: "x", type: "quantitative", title: null } as const;

/** Draws each choice's name and a dash at its median score. Choice i is centred at x = i. */
function choiceMarks(
  study: StudyView,
  trials: readonly ScoredTrial[],
  { choices, values }: Parameter & { kind: "choice" },
): Layer[] {
  const rows = choices.map((choice, at) => {
    const scores = trials.filter((_, row) => values[row] === choice).map(({ value }) => value);
    const middle = median(scores);
    const tip = `${choice}\nmedian: ${showScore(middle, study.metric.unit)}\ntrials: ${scores.length}`;
    return { choice, x: at, from: at - 0.36, to: at + 0.36, y: study.axis.place(middle), tip };
  });
  const slanted = Math.max(...choices.map(({ length }) => length + 1)) * choices.length > LABEL_ROOM;
  const slant = slanted ? ({ angle: -30, align: "right", limit: 100 } as const) : {};
  return [
    {
      data: { values: rows },
      mark: { type: "rule", color: COLORS.ink, strokeWidth: 2, opacity: 0.6 },
      encoding: { x: { ...QUANTITY, field: "from" }, x2: { field: "to" }, y: scoreChannel(study, 4), ...TOOLTIP },
    },
    {
      data: { values: rows },
      mark: { type: "text", y: "height", dy: 14, opacity: 0.75, ...slant },
      encoding: { x: QUANTITY, text: { field: "choice" }, ...TOOLTIP },
    },
  ];
}

/** Plots the score against one parameter, for the trials in which that parameter is active. */
export function sliceChart(study: StudyView, trials: readonly ScoredTrial[], parameter: Parameter): Chart {
  const { name, values } = parameter;
  const active = [...trials.keys()].filter((row) => values[row] !== undefined);
  const shown = thin(active, MOST_DOTS, (row) => isBest(study, trials[row]));
  const rows = shown.map((row, at) => {
    const value = values[row] as string | number;
    const detail = `${name}: ${typeof value === "number" ? showNumber(value) : value}`;
    if (parameter.kind === "number") return dotOf(study, trials[row], value as number, detail);
    const jitter = 0.56 * (scatter(at + 1) - 0.5);
    return dotOf(study, trials[row], parameter.choices.indexOf(value as string) + jitter, detail);
  });
  const x =
    parameter.kind === "choice"
      ? { ...QUANTITY, axis: null, scale: { domain: [-0.5, parameter.choices.length - 0.5], nice: false } }
      : ({
          ...QUANTITY,
          axis: { ...ticksOf(parameter.log, extent(active.map((row) => values[row] as number)), 4), grid: false },
          scale: { ...scaleOf(parameter.log), nice: false, padding: 10 },
        } as const);
  const layer = [
    dots(study, rows, x, { small: true }),
    ...(parameter.kind === "choice" ? choiceMarks(study, trials, parameter) : []),
  ];

  const condition = active.length < trials.length ? `Active in ${active.length} of ${trials.length} trials.` : "";
  return {
    kind: "chart",
    id: `slice-${name.replace(/[^\w.]+/g, "-").slice(0, 80)}`,
    title: name,
    caption: (condition + sampleNote(shown, active)).trim(),
    span: "third",
    spec: { height: 160, layer },
  };
}

const MOST_LINES = 150;
/** An inactive parameter is drawn at this height, below the axes, which run from 0 to 1. */
const INACTIVE_HEIGHT = -0.14;

interface Axis {
  name: string;
  heightOf(row: number): number;
  ticks: [label: string, height: number][];
}

function parameterAxis(parameter: Parameter): Axis {
  const { name } = parameter;
  const inactive: Axis["ticks"] = parameter.values.includes(undefined) ? [["inactive", INACTIVE_HEIGHT]] : [];
  if (parameter.kind === "choice") {
    const { choices, values } = parameter;
    const heights = new Map<string | undefined, number>(choices.map((each, at) => [each, (at + 0.5) / choices.length]));
    // Spread out the lines that share a choice, so that the reader can see how many there are.
    const heightOf = (row: number): number =>
      (heights.get(values[row]) ?? INACTIVE_HEIGHT) + 0.05 * (scatter(row) - 0.5);
    return { name, heightOf, ticks: [...(heights as Map<string, number>), ...inactive] };
  }
  const [low, high] = extent(parameter.values.filter((value) => value !== undefined));
  const place = (value: number | undefined): number => {
    if (value === undefined) return INACTIVE_HEIGHT;
    return parameter.log ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low);
  };
  const middle = Number((parameter.log ? Math.sqrt(low * high) : (low + high) / 2).toPrecision(2));
  const marked = middle > low && middle < high ? [low, middle, high] : [low, high];
  const ticks = marked.map((value): Axis["ticks"][number] => [showNumber(value), place(value)]);
  return { name, heightOf: (row) => place(parameter.values[row]), ticks: [...ticks, ...inactive] };
}

function axisOfScores({ axis }: StudyView, trials: readonly ScoredTrial[]): Axis {
  const [low, high] = extent(trials.map(({ value }) => value));
  const label = (score: number): string => {
    const edge = axis.place(score);
    return `${edge === score ? "" : edge > score ? "≤ " : "≥ "}${showScore(edge)}`;
  };
  return {
    name: axis.title,
    heightOf: (row) => axis.height(trials[row].value),
    ticks: [low, high].map((score) => [label(score), axis.height(score)]),
  };
}

const GROUPS = { best: COLORS.best, "top quarter": COLORS.accent, others: COLORS.muted };

/** Draws parallel coordinates: a line for each trial, through its parameters' values to its score. */
export function parallelChart(study: StudyView, trials: readonly ScoredTrial[], parameters: Parameter[]): Chart {
  const axes = [...parameters.map(parameterAxis), axisOfScores(study, trials)];
  const worstFirst = [...trials.keys()].sort((a, b) => gain(trials[a].value, trials[b].value, study.metric.direction));
  const top = new Set(worstFirst.slice(-Math.ceil(trials.length / 4)));
  const shown = thin(worstFirst, MOST_LINES, (row) => isBest(study, trials[row]));
  const lines = shown.map((row, order) => ({
    order: isBest(study, trials[row]) ? shown.length : order,
    group: isBest(study, trials[row]) ? "best" : top.has(row) ? "top quarter" : "others",
    dash: trials[row].state === "pruned" ? [4, 3] : [1, 0],
    tip: describeTrial(study, trials[row]),
    x: [...axes.keys()],
    y: axes.map(({ heightOf }) => heightOf(row)),
  }));
  const groups = Object.entries(GROUPS).filter(([name]) => lines.some(({ group }) => group === name));
  const scale = (domain: number[]): object => ({ type: "quantitative", axis: null, scale: { domain, nice: false } });
  const x = { field: "x", ...scale([-0.6, axes.length - 0.55]) };
  const bottom = axes.some(({ ticks }) => ticks.some(([, height]) => height < 0)) ? INACTIVE_HEIGHT : 0;
  const y = { field: "y", ...scale([bottom - 0.04, 1.04]) };
  const names = { values: axes.map(({ name }, at) => ({ x: at, label: name.replace(".", "\n"), tip: name })) };
  const layer = [
    { data: names, mark: { type: "rule", color: COLORS.ink, opacity: 0.25 }, encoding: { x } },
    {
      data: { values: lines.sort((a, b) => a.order - b.order) },
      transform: [{ flatten: ["x", "y"] }],
      name: "traced",
      mark: { type: "line", interpolate: "monotone", strokeDash: { expr: "datum.dash" } },
      encoding: {
        x,
        y,
        detail: { field: "order" },
        color: {
          field: "group",
          scale: { domain: groups.map(([name]) => name), range: groups.map(([, color]) => color) },
          legend: { title: null, orient: "bottom", symbolOpacity: 1, symbolDash: [1, 0] },
        },
        strokeWidth: { condition: { test: "datum.group === 'best'", value: 3 }, value: 1.4 },
        opacity: { condition: { test: "datum.group === 'others'", value: 0.35 }, value: 0.8 },
        ...TOOLTIP,
      },
    },
    {
      data: names,
      mark: { type: "text", y: -22, lineBreak: "\n", fontWeight: 600, limit: 130 },
      encoding: { x, text: { field: "label" }, ...TOOLTIP },
    },
    {
      data: { values: axes.flatMap(({ ticks }, at) => ticks.map(([tip, height]) => ({ x: at, y: height, tip }))) },
      name: "halo",
      mark: { type: "text", align: "left", dx: 6, limit: 120 },
      encoding: { x, y, text: { field: "tip" }, ...TOOLTIP },
    },
  ] as Layer[];
  const estimates = shown.some((row) => trials[row].state === "pruned") ? " Dashed lines end in estimates." : "";
  return {
    kind: "chart",
    id: "parallel",
    title: "Parallel coordinates",
    caption: `Each line is a trial: follow the coloured ones to see what good trials share.${estimates}${sampleNote(shown, trials)}`,
    spec: { height: 300, layer, usermeta: { minWidth: 125 * axes.length } },
  };
}
