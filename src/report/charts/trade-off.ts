import { gain } from "../../evaluation/metrics/metric.js";
import { showBytes } from "../../util/words.js";
import { extent, spansDecades, thin } from "../insight/statistics.js";
import { type ScoredTrial, type StudyView, showMilliseconds } from "../insight/study-view.js";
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
  scaleOf,
  scoreChannel,
  ticksOf,
} from "./marks.js";

const MOST_DOTS = 1000;
/** Unless it is searched for, a cost gets a chart only if the trials differ by this factor. */
const NOTABLE_SPREAD = 1.25;

const COSTS = {
  size: { field: "size_bytes", show: showBytes, less: "smaller" },
  latency: { field: "latency_ms", show: showMilliseconds, less: "faster" },
} as const;
type Cost = keyof typeof COSTS;

function unitOf(cost: Cost, most: number): [string, number] {
  return cost === "latency" ? ["ms", 1] : most < 1e6 ? ["kB", 1e3] : ["MB", 1e6];
}

/** Cheapest first. */
function frontOf(study: StudyView, trials: ScoredTrial[], costOf: (trial: ScoredTrial) => number): ScoredTrial[] {
  const lead = (a: ScoredTrial, b: ScoredTrial): number => gain(a.value, b.value, study.metric.direction);
  const contenders = trials.filter(({ state, number }) => state === "complete" && !study.outdated.has(number));
  const front: ScoredTrial[] = [];
  for (const trial of contenders.sort((a, b) => costOf(a) - costOf(b) || lead(b, a))) {
    if (front.length === 0 || lead(trial, front[front.length - 1]) > 0) front.push(trial);
  }
  return front;
}

function tradeOff(study: StudyView, cost: Cost): Chart[] {
  const { summary, axis } = study;
  const { field, show, less } = COSTS[cost];
  const costOf = (trial: ScoredTrial): number => trial[field] as number;
  const trials = study.scored.filter((trial) => trial[field] !== null);
  const [least, most] = extent(trials.map(costOf));
  const sought = summary.goal?.optimize === cost || summary.study.objectives.includes(cost);
  if (trials.length < 2 || most <= (sought ? 1 : NOTABLE_SPREAD) * least) return [];
  const [unit, divisor] = unitOf(cost, most);
  const front = frontOf(study, trials, costOf);
  const kept = new Set(front);
  const shown = thin(trials, MOST_DOTS, (trial) => kept.has(trial) || isBest(study, trial));
  const log = spansDecades([least, most]);
  const x = {
    field: "x",
    type: "quantitative",
    title: `${cost} (${unit})`,
    scale: { ...scaleOf(log), nice: false, padding: 20 },
    axis: ticksOf(log, [least / divisor, most / divisor], 8),
  } as const;
  const line: Layer = {
    data: { values: front.map((trial) => ({ x: costOf(trial) / divisor, y: axis.place(trial.value) })) },
    mark: { type: "line", interpolate: "step-after", color: COLORS.best, strokeWidth: 1.5 },
    encoding: { x, y: scoreChannel(study) },
  };
  const rows = shown.map((trial) => dotOf(study, trial, costOf(trial) / divisor));
  const float = summary.float[field];
  const caption = [
    front.length > 1 ? `The line joins the Pareto front: no other trial is both better and ${less}. ` : "",
    float === null ? "" : `The float model takes ${show(float)}.`,
    outlierNote(study, shown),
    sampleNote(shown, trials),
  ].join("");
  const layer = [...references(study), ...(front.length > 1 ? [line] : []), dots(study, rows, x)];
  const spec = { height: 280, layer };
  return [{ kind: "chart", id: `score-${cost}`, title: `Score against ${cost}`, caption, span: "half", spec }];
}

export function tradeOffCharts(study: StudyView): Chart[] {
  const costs: Cost[] = study.summary.goal?.optimize === "latency" ? ["latency", "size"] : ["size", "latency"];
  return costs.flatMap((cost) => tradeOff(study, cost));
}
