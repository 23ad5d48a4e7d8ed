import { gain } from "../../evaluation/metrics/metric.js";
import type { SearchTrial } from "../../execution/events.js";
import { thin } from "../insight/statistics.js";
import { describeTrial, type ScoredTrial, type StudyView } from "../insight/study-view.js";
import type { Chart } from "../page/blocks.js";
import { COLORS } from "../page/style.js";
import {
  dotOf,
  dots,
  isBest,
  type Layer,
  outlierNote,
  references,
  sampleNote,
  scoreChannel,
  TOOLTIP,
} from "./marks.js";

const MOST_DOTS = 2000;

/** The trials that beat all before them. */
function recordsOf({ scored, outdated, metric }: StudyView): ScoredTrial[] {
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
  // With a goal, the search trades score for size or speed, and the best score so far says nothing.
  const records = summary.goal ? [] : recordsOf(study);
  const steps = records.map(({ number, value }) => ({ x: number, y: axis.place(value) }));
  const kept = new Set(records);
  const shown = thin(scored, MOST_DOTS, (trial) => kept.has(trial) || isBest(study, trial));
  const failures = thin(
    trials.filter(({ state }) => state === "failed"),
    MOST_DOTS / 10,
  ).map((trial) => ({ x: trial.number, tip: describeTrial(study, trial, trial.error?.slice(0, 300) ?? "") }));
  const line: Layer = {
    data: { values: [...steps, { ...steps.at(-1), x: last + 0.5 }] },
    mark: { type: "line", interpolate: "step-after", color: COLORS.best, strokeWidth: 1.5 },
    encoding: { x, y: scoreChannel(study) },
  };
  const crosses: Layer = {
    data: { values: failures },
    mark: { type: "point", shape: "cross", angle: 45, filled: true, color: COLORS.bad, y: "height", size: 60 },
    encoding: { x, ...TOOLTIP },
  };
  const rows = shown.map((trial) => dotOf(study, trial, trial.number));
  const stages = stageMarks(trials);
  const layer = [
    ...stages,
    ...references(study),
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
  // The stages' names go between the legend and the plot.
  const spec = { height: 280, layer, config: { legend: { offset: stages.length ? 24 : 10 } } };
  return [{ kind: "chart", id: "history", title: "Score by trial", caption, spec }];
}
