// Charts of the trials' scores: against the trial's number, and against the model's size and latency.

import { gain } from "../../evaluation/metrics/metric.js";
import type { SearchTrial } from "../../execution/events.js";
import { showBytes, showMilliseconds } from "../../util/words.js";
import { extent, spansDecades, thin } from "../insight/statistics.js";
import { describeTrial, type ScoredTrial, type StudyView } from "../insight/study-view.js";
import type { Chart } from "../page/blocks.js";
import { COLORS } from "../page/style.js";
import {
  dotOf,
  dots,
  type Encoding,
  isBest,
  type Layer,
  outlierNote,
  referenceLines,
  sampleNote,
  scaleOf,
  scoreChannel,
  stepLine,
  TOOLTIP,
  ticksOf,
} from "./marks.js";

const MOST_HISTORY_DOTS = 2000;

/** Returns each trial that was the best so far when it ran. */
function bestSoFar({ scored, outdated, metric }: StudyView): ScoredTrial[] {
  const records: ScoredTrial[] = [];
  for (const trial of scored) {
    if (trial.state !== "complete" || outdated.has(trial.number)) continue;
    const last = records.at(-1);
    if (!last || gain(trial.value, last.value, metric.direction) > 0) records.push(trial);
  }
  return records;
}

function stageMarks(trials: readonly SearchTrial[]): Layer[] {
  const starts = trials.filter(({ stage }, at) => stage !== trials[at - 1]?.stage);
  if (starts.length < 2) return [];
  const end = trials[trials.length - 1].number + 1;
  const spans = starts.map(({ number, stage }, at) => {
    const next = starts[at + 1]?.number ?? end;
    return { stage, x: number - 0.5, end: next - 0.5, middle: (number + next - 1) / 2 };
  });
  return [
    {
      data: { values: spans.filter((_, at) => at % 2 === 1) },
      mark: { type: "rect", color: COLORS.muted, opacity: 0.12 },
      encoding: { x: { field: "x", type: "quantitative" }, x2: { field: "end" } },
    },
    {
      data: { values: spans },
      mark: { type: "text", y: -8, fontWeight: 600, opacity: 0.75 },
      encoding: { x: { field: "middle", type: "quantitative" }, text: { field: "stage" } },
    },
  ];
}

export function historyChart(study: StudyView): Chart[] {
  const { trials, scored, axis, summary, metric } = study;
  if (scored.length === 0 || trials.length < 2) return [];
  const last = trials[trials.length - 1].number;
  const x = {
    field: "x",
    type: "quantitative",
    title: "trial",
    scale: { domain: [-0.5, last + 0.5] as number[], nice: false },
    axis: { tickMinStep: 1, tickCount: Math.min(last + 1, 12), format: "d", grid: false },
  } as const;
  // A search for a goal or within a budget trades score for size or speed, so a line of the best score would mislead.
  const records = summary.goal || summary.budget ? [] : bestSoFar(study);
  const steps = records.map(({ number, value }) => ({ x: number, y: axis.place(value) }));
  const kept = new Set(records);
  const shown = thin(scored, MOST_HISTORY_DOTS, (trial) => kept.has(trial) || isBest(study, trial));
  const failures = thin(
    trials.filter(({ state }) => state === "failed"),
    MOST_HISTORY_DOTS / 10,
  ).map((trial) => ({ x: trial.number, tip: describeTrial(study, trial, trial.error?.slice(0, 300) ?? "") }));
  const line = stepLine(study, [...steps, { ...steps.at(-1), x: last + 0.5 }], x);
  const crosses: Layer = {
    data: { values: failures },
    mark: { type: "point", shape: "cross", angle: 45, filled: true, color: COLORS.bad, y: "height", size: 60 },
    encoding: { x, ...TOOLTIP },
  };
  const rows = shown.map((trial) => dotOf(study, trial, trial.number));
  const stages = stageMarks(trials);
  const layer = [
    ...stages,
    ...referenceLines(study),
    ...(steps.length ? [line] : []),
    ...(failures.length ? [crosses] : []),
    dots(study, rows, x),
  ];
  const caption = [
    `${metric.direction === "maximize" ? "Higher" : "Lower"} is better.`,
    steps.length ? " The line follows the best score so far." : "",
    failures.length ? " Red crosses are trials that failed." : "",
    outlierNote(study, shown),
    sampleNote(shown, scored),
  ].join("");
  // Leave room for the stages' names between the legend and the plot.
  const spec = { height: 280, layer, config: { legend: { offset: stages.length ? 24 : 10 } } };
  return [{ kind: "chart", id: "history", title: "Score by trial", caption, spec }];
}

const MOST_TRADE_OFF_DOTS = 1000;
/** A cost that is not an objective gets a chart only if the trials differ in it by this factor. */
const NOTABLE_SPREAD = 1.25;

const COSTS = {
  size: { field: "size_bytes", limit: "max_size_bytes", show: showBytes, less: "smaller" },
  latency: { field: "latency_ms", limit: "max_latency_ms", show: showMilliseconds, less: "faster" },
} as const;
type Cost = keyof typeof COSTS;

function unitOf(cost: Cost, most: number): [string, number] {
  return cost === "latency" ? ["ms", 1] : most < 1e6 ? ["kB", 1e3] : ["MB", 1e6];
}

/** Returns the trials that no other beats in both score and cost, the cheapest first. */
function paretoFront(study: StudyView, trials: ScoredTrial[], costOf: (trial: ScoredTrial) => number): ScoredTrial[] {
  const lead = (a: ScoredTrial, b: ScoredTrial): number => gain(a.value, b.value, study.metric.direction);
  const candidates = trials.filter(({ state, number }) => state === "complete" && !study.outdated.has(number));
  const front: ScoredTrial[] = [];
  for (const trial of candidates.sort((a, b) => costOf(a) - costOf(b) || lead(b, a))) {
    if (front.length === 0 || lead(trial, front[front.length - 1]) > 0) front.push(trial);
  }
  return front;
}

/** The trials with their costs. The winner and the plain model are timed even when the other trials are not. */
function withCosts({ scored, summary: { best, budget } }: StudyView): ScoredTrial[] {
  const timed = new Map([
    [budget?.plain.trial, budget?.plain.latency_ms],
    [best?.number, best?.latency_ms],
  ]);
  return budget
    ? scored.map((trial) => ({ ...trial, latency_ms: trial.latency_ms ?? timed.get(trial.number) ?? null }))
    : scored;
}

function budgetLine(x: Encoding["x"], at: number, label: string): Layer[] {
  const data = { values: [{ x: at, label }] };
  const text = { type: "text", color: COLORS.bad, y: "height", dx: 8, dy: 9, angle: 270, align: "left" } as const;
  return [
    { data, mark: { type: "rule", color: COLORS.bad, strokeDash: [5, 4] }, encoding: { x } },
    { data, mark: text, encoding: { x, text: { field: "label" } } },
  ];
}

/** Draws a labelled ring around the plain int8 model's dot. */
function plainMark(study: StudyView, x: Encoding["x"], point: { x: number; y: number }, labelLeft: boolean): Layer[] {
  const data = { values: [{ ...point, label: "plain int8" }] };
  const encoding = { x, y: scoreChannel(study) };
  const side = labelLeft ? ({ align: "right", dx: -10 } as const) : ({ align: "left", dx: 10 } as const);
  return [
    { data, mark: { type: "point", size: 300, color: COLORS.ink, strokeWidth: 1.2 }, encoding },
    {
      data,
      mark: { type: "text", fontWeight: 600, dy: -11, ...side },
      encoding: { ...encoding, text: { field: "label" } },
    },
  ];
}

function tradeOffChart(study: StudyView, cost: Cost): Chart[] {
  const { summary, axis } = study;
  const { field, limit, show, less } = COSTS[cost];
  const costOf = (trial: ScoredTrial): number => trial[field] as number;
  const trials = withCosts(study).filter((trial) => trial[field] !== null);
  const allowed = summary.budget?.[limit] ?? null;
  const plain = trials.find(({ number }) => number === study.plain?.number);
  const [least, most] = extent([...trials.map(costOf), ...(allowed === null ? [] : [allowed])]);
  const isObjective =
    summary.budget !== undefined || summary.goal?.optimize === cost || summary.study.objectives.includes(cost);
  if (trials.length < 2 || most <= (isObjective ? 1 : NOTABLE_SPREAD) * least) return [];
  const [unit, divisor] = unitOf(cost, most);
  const front = paretoFront(study, trials, costOf);
  const kept = new Set([...front, plain]);
  const shown = thin(trials, MOST_TRADE_OFF_DOTS, (trial) => kept.has(trial) || isBest(study, trial));
  const log = spansDecades([least, most]);
  const x = {
    field: "x",
    type: "quantitative",
    title: `${cost} (${unit})`,
    scale: { ...scaleOf(log), nice: false, padding: 20 },
    axis: ticksOf(log, [least / divisor, most / divisor], 8),
  } as const;
  const steps = front.map((trial) => ({ x: costOf(trial) / divisor, y: axis.place(trial.value) }));
  const rows = shown.map((trial) => dotOf(study, trial, costOf(trial) / divisor));
  const float = summary.float[field];
  const caption = [
    front.length > 1 ? `The line joins the Pareto front: no other trial is both better and ${less}. ` : "",
    float === null ? "" : `The float model takes ${show(float)}.`,
    outlierNote(study, shown),
    sampleNote(shown, trials),
  ].join("");
  const layer = [
    ...referenceLines(study),
    ...(front.length > 1 ? [stepLine(study, steps, x)] : []),
    ...(allowed === null ? [] : budgetLine(x, allowed / divisor, `budget: ${show(allowed)}`)),
    ...(plain
      ? plainMark(
          study,
          x,
          { x: costOf(plain) / divisor, y: axis.place(plain.value) },
          costOf(plain) > least + (most - least) / 5,
        )
      : []),
    dots(study, rows, x),
  ];
  const spec = { height: 280, layer };
  return [{ kind: "chart", id: `score-${cost}`, title: `Score against ${cost}`, caption, span: "half", spec }];
}

export function tradeOffCharts(study: StudyView): Chart[] {
  const costs: Cost[] = study.summary.goal?.optimize === "latency" ? ["latency", "size"] : ["size", "latency"];
  return costs.flatMap((cost) => tradeOffChart(study, cost));
}
