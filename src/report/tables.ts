import type { SearchTrial } from "../execution/events.js";
import type { LayerPrecision } from "../quantization/planning/coverage.js";
import { counted, showBytes, showMilliseconds, showNumber, showSeconds } from "../util/words.js";
import { kernelOf } from "./charts/layer-charts.js";
import { isBest } from "./charts/marks.js";
import { varyingParameters } from "./insight/parameters.js";
import { type StudyView, showScore } from "./insight/study-view.js";
import type { Block, Cell, Table, Tone } from "./page/blocks.js";

const LONGEST_ERROR = 600;
const MOST_CAUSES = 5;
const TONES: Partial<Record<SearchTrial["state"], Tone>> = { failed: "bad", pruned: "muted", running: "good" };

type Column = [heading: string, cells: Cell[]];

function measured(value: number | null | undefined, show: (value: number) => string): Cell {
  return typeof value === "number" ? { text: show(value), order: value } : null;
}

/** Builds a table from columns, leaving out the empty ones. */
function tableOf(id: string, all: Column[]): Table[] {
  const columns = all.filter(([, cells]) => cells.some((cell) => cell !== null));
  if (columns.length === 0) return [];
  const rows = columns[0][1].map((_, row) => columns.map(([, cells]) => cells[row]));
  return [{ kind: "table", id, columns: columns.map(([heading]) => heading), rows }];
}

function causeOf({ error }: SearchTrial): string | null {
  return error && error.length > LONGEST_ERROR ? `${error.slice(0, LONGEST_ERROR)}…` : error;
}

function scoreCell({ value, state, samples }: SearchTrial): Cell {
  if (value === null || state !== "pruned") return measured(value, showScore);
  const hint = `An estimate${samples ? ` from ${counted(samples, "sample")}` : ""}`;
  return { text: `≈ ${showScore(value)}`, order: value, tone: "muted", hint };
}

export function trialTable(study: StudyView, id: string, trials: readonly SearchTrial[]): Table[] {
  const stateCell = (trial: SearchTrial): Cell => {
    if (isBest(study, trial)) return { text: "★ best", tone: "warn" };
    if (study.outdated.has(trial.number)) return { text: "outdated", hint: "It uses a choice that has left the space" };
    const tone = TONES[trial.state];
    return tone ? { text: trial.state, tone } : trial.state;
  };
  const staged = trials.some(({ stage }) => stage !== trials[0].stage);
  const parameters = varyingParameters(trials.map(({ params }) => params)).map(
    ({ name, values }): Column => [
      name.replace(".", "\n"),
      values.map((value) => (typeof value === "number" ? measured(value, showNumber) : (value ?? null))),
    ],
  );
  return tableOf(id, [
    ["trial", trials.map(({ number }) => number)],
    ["stage", trials.map(({ stage }) => (staged ? stage : null))],
    ["state", trials.map(stateCell)],
    [study.axis.title, trials.map(scoreCell)],
    ["size", trials.map(({ size_bytes }) => measured(size_bytes, showBytes))],
    ["latency", trials.map(({ latency_ms }) => measured(latency_ms, showMilliseconds))],
    ["took", trials.map(({ seconds }) => measured(seconds, showSeconds))],
    ...parameters,
    ["cause of failure", trials.map(causeOf)],
  ]);
}

/** Groups failed trials by their error, and returns a notice for each of the commonest errors. */
export function failureNotices(trials: readonly SearchTrial[]): Block[] {
  const causes = new Map<string, { first: number; count: number }>();
  for (const trial of trials.filter(({ state }) => state === "failed")) {
    const cause = causeOf(trial) ?? "no cause was recorded";
    const { first = trial.number, count = 0 } = causes.get(cause) ?? {};
    causes.set(cause, { first, count: count + 1 });
  }
  return [...causes]
    .sort(([, a], [, b]) => b.count - a.count)
    .slice(0, MOST_CAUSES)
    .map(([cause, { first, count }]) => {
      const others = count > 1 ? ` and ${counted(count - 1, "other")}` : "";
      return { kind: "text", tone: "bad", text: `Trial ${first}${others} failed: ${cause}` };
    });
}

export function layerTable({ sensitivity }: StudyView, layers: readonly LayerPrecision[]): Table[] {
  const outputs = new Map(sensitivity?.layers.map(({ name, sqnr }) => [name, sqnr]));
  const noise = (sqnr: number | null | undefined): Cell => measured(sqnr, (value) => value.toFixed(1));
  return tableOf("layers", [
    ["#", layers.map((_, at) => at + 1)],
    ["layer", layers.map(({ name }) => name)],
    ["operator", layers.map(({ op }) => op)],
    ["kernel", layers.map(kernelOf)],
    ["parameters", layers.map(({ parameters }) => parameters || null)],
    ["weights", layers.map(({ weight }) => weight)],
    ["input", layers.map(({ activation }) => activation)],
    ["weights'\nSQNR (dB)", layers.map(({ weight_sqnr }) => noise(weight_sqnr))],
    ["input's\nSQNR (dB)", layers.map(({ activation_sqnr }) => noise(activation_sqnr))],
    ["sensitivity:\noutput SQNR (dB)", layers.map(({ name }) => noise(outputs.get(name)))],
  ]);
}
