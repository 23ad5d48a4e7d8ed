// The chart of which worker ran which trial, and when.

import type { SearchTrial } from "../../execution/events.js";
import { median } from "../../util/math.js";
import { showSeconds } from "../../util/words.js";
import { describeTrial, type StudyView } from "../insight/study-view.js";
import type { Chart } from "../page/blocks.js";
import { COLORS } from "../page/style.js";
import { isBest, type Layer, TOOLTIP } from "./marks.js";

const MOST_BARS = 1000;
const STATES = { best: COLORS.best, complete: COLORS.accent, pruned: COLORS.muted, failed: COLORS.bad };

interface Span {
  trial: SearchTrial;
  lane: number;
  /** `start` and `end` are in seconds since the first trial started, not counting pauses. */
  start: number;
  end: number;
}

/**
 * Assigns trials to lanes, and cuts out long pauses such as those between two runs. A known worker keeps its lane. Any
 * other takes a free one, because a resumed study's threads have new names and a failed trial has no worker.
 */
function layOut(trials: readonly SearchTrial[]): { spans: Span[]; pauses: number[] } {
  const timed = trials
    .flatMap((trial) =>
      trial.seconds === null ? [] : { trial, at: Date.parse(trial.started_at), ms: Math.round(1000 * trial.seconds) },
    )
    .sort((a, b) => a.at - b.at);
  const longPause = Math.max(30_000, 5 * median(timed.map(({ ms }) => ms)));
  const pauses: number[] = [];
  const freeAt: number[] = [];
  const workers: (string | null)[] = [];
  let origin = timed[0]?.at;
  const spans = timed.map(({ trial, at, ms }) => {
    const busyUntil = Math.max(origin, ...freeAt);
    if (at - busyUntil > longPause) {
      pauses.push((busyUntil - origin) / 1000);
      origin += at - busyUntil;
    }
    const free = [...freeAt.keys()].filter((each) => freeAt[each] <= at);
    const lane = free.find((each) => workers[each] === trial.worker) ?? free[0] ?? freeAt.length;
    workers[lane] = trial.worker ?? workers[lane];
    freeAt[lane] = at + ms;
    return { trial, lane, start: (at - origin) / 1000, end: (at + ms - origin) / 1000 };
  });
  return { spans, pauses };
}

/** Joins a lane's consecutive trials until they are wide enough to see. */
function joinShortSpans(spans: Span[], shortest: number): Span[][] {
  const open = new Map<number, Span[]>();
  const groups: Span[][] = [];
  for (const span of spans) {
    const last = open.get(span.lane);
    if (last && span.end - last[0].start < shortest) last.push(span);
    else open.set(span.lane, groups[groups.push([span]) - 1]);
  }
  return groups;
}

export function timelineChart(study: StudyView): Chart[] {
  const { spans, pauses } = layOut(study.trials);
  const total = spans.reduce((most, { end }) => Math.max(most, end), 0);
  if (spans.length < 2 || total === 0) return [];
  const lanes = new Set(spans.map(({ lane }) => lane)).size;
  const [unit, divisor] = total < 300 ? ["seconds", 1] : total < 18_000 ? ["minutes", 60] : ["hours", 3600];
  const crowded = spans.length > MOST_BARS;
  const values = joinShortSpans(spans, crowded ? (2 * total * lanes) / MOST_BARS : 0).map((group) => {
    const [{ trial, lane, start }, { end, trial: last }] = [group[0], group[group.length - 1]];
    const took = `took: ${showSeconds(end - start)}`;
    const state = group.some((span) => isBest(study, span.trial)) ? "best" : trial.state;
    const tip =
      group.length > 1
        ? `${group.length} trials, from ${trial.number} to ${last.number}\n${took}`
        : describeTrial(study, trial, took, trial.worker ? `worker: ${trial.worker}` : "");
    return { lane: lane + 1, x: start / divisor, end: end / divisor, state, tip };
  });
  const states = Object.entries(STATES).filter(([name]) => values.some(({ state }) => state === name));
  const x = { field: "x", type: "quantitative", title: unit, scale: { nice: false }, axis: { tickCount: 10 } } as const;
  const bars: Layer = {
    data: { values },
    mark: { type: "bar", opacity: 0.85, ...(spans.length < 100 * lanes && { cornerRadius: 2, x2Offset: -1 }) },
    encoding: {
      x,
      x2: { field: "end" },
      y: {
        field: "lane",
        type: "ordinal",
        title: "worker",
        scale: { paddingInner: 0.2 },
        axis: { labelOverlap: true },
      },
      color: {
        field: "state",
        title: null,
        scale: { domain: states.map(([name]) => name), range: states.map(([, color]) => color) },
      },
      ...TOOLTIP,
    },
  };
  const cuts: Layer = {
    data: { values: pauses.map((at) => ({ x: at / divisor })) },
    mark: { type: "rule", color: COLORS.ink, strokeDash: [3, 3] },
    encoding: { x },
  };
  const busy = spans.reduce((sum, { start, end }) => sum + end - start, 0) / (total * lanes);
  const caption = [
    `The median trial took ${showSeconds(median(spans.map(({ start, end }) => end - start)))}.`,
    lanes > 1 ? ` The workers were busy ${Math.round(100 * busy)}% of the time.` : "",
    pauses.length ? " Dashed lines stand for pauses." : "",
    crowded ? " Short trials are joined, in the colour of the first." : "",
  ].join("");
  const spec = { height: Math.min(Math.max(26 * lanes, 40), 320), layer: pauses.length ? [bars, cuts] : [bars] };
  return [{ kind: "chart", id: "timeline", title: "Workers' timeline", caption, spec }];
}
