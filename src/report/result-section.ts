// The report's opening section: the best model against the float one, its recipe, and the commands to run next.

import { existsSync, realpathSync } from "node:fs";
import { basename, isAbsolute, join, parse, relative, resolve, sep } from "node:path";
import { FILES } from "../config/output-files.js";
import { gain } from "../evaluation/metrics/metric.js";
import type { MetricInfo } from "../search/results/notes.js";
import type { BestModel } from "../search/results/summary.js";
import { counted, shellWord, showBytes, showMilliseconds } from "../util/words.js";
import { showCoverage, shownParams } from "./insight/show-params.js";
import { type StudyView, showScore } from "./insight/study-view.js";
import type { Block, Card, Section } from "./page/blocks.js";
import { failureNotices } from "./tables.js";

/** Costs within this ratio are shown as the same: it is too small to matter, or for a short timing to resolve. */
const SAME_RATIO = 1.02;

function scoreCard(float: number | null, best: number | null, { direction, unit }: MetricInfo): Omit<Card, "label"> {
  const value = best === null ? "lossless" : showScore(best, unit);
  if (best === null || float === null) return { value };
  const lead = gain(best, float, direction);
  const change = `${best < float ? "−" : "+"}${showScore(Number(Math.abs(best - float).toPrecision(3)), unit)}`;
  const badge = { text: lead ? change : "same", tone: lead > 0 ? "good" : "muted" } as const;
  const bars = Object.entries({ float, best }).map(([label, score]) => ({
    label,
    length: Math.abs(score),
    text: showScore(score, unit),
  }));
  // If the float model scores 0, the score is a distance from it, and a badge would only repeat the value.
  return { value, bars, ...(float !== 0 && { badge }) };
}

const TASK_METRICS = [
  { name: "accuracy", direction: "maximize", label: "Accuracy", note: "Top-1, by the data's labels." },
  { name: "perplexity", direction: "minimize", label: "Perplexity", note: "Lower is better. Of each next token." },
] as const;

/** Returns a card for the study's metric, and one for accuracy or perplexity if that was measured too. */
function qualityCards({ summary: { float, study }, metric, plain }: StudyView, best: BestModel): Card[] {
  const sqnr = metric.name === "sqnr" ? undefined : best.metrics.sqnr;
  const scope = metric.name === "score" ? "By your evaluator." : `On ${counted(study.samples.evaluation, "sample")}.`;
  const seen = plain?.samples ?? study.samples.evaluation;
  const plainScope = seen < study.samples.evaluation ? `, on ${counted(seen, "sample")}` : "";
  const note = [
    `${metric.direction === "maximize" ? "Higher" : "Lower"} is better. ${scope}`,
    float.value === null && metric.unit === "dB" ? " It compares the outputs with the float model's." : "",
    sqnr === undefined ? "" : ` SQNR: ${showScore(sqnr, "dB")}.`,
    plain ? ` Plain int8: ${showScore(plain.value, metric.unit)}${plainScope}.` : "",
  ].join("");
  const cards = [{ label: `Quality: ${metric.name}`, ...scoreCard(float.value, best.value, metric), note }];
  const others = TASK_METRICS.flatMap(({ label, note, ...info }) => {
    const [before, after] = [float.metrics[info.name], best.metrics[info.name]];
    if (metric.name === info.name || before === undefined || after === undefined) return [];
    return [{ label, ...scoreCard(before, after, info), note }];
  });
  return [...cards, ...others];
}

function costCard(float: number, best: number, show: (cost: number) => string, words: string[]): Omit<Card, "label"> {
  const factor = Math.max(float / best, best / float);
  const change = `${factor.toFixed(factor < 1.5 ? 2 : 1)}× ${words[Number(best > float)]}`;
  return {
    value: show(best),
    badge:
      factor < SAME_RATIO ? { text: "same", tone: "muted" } : { text: change, tone: best < float ? "good" : "bad" },
    bars: Object.entries({ float, best }).map(([label, length]) => ({ label, length, text: show(length) })),
  };
}

function cardsOf(study: StudyView, best: BestModel): Block {
  const { float, study: setup } = study.summary;
  const size = costCard(float.size_bytes, best.size_bytes, showBytes, ["smaller", "larger"]);
  const cards = [...qualityCards(study, best), { label: "Size", ...size, note: "The ONNX file." }];
  if (float.latency_ms && best.latency_ms) {
    const timed = setup.budgeted ? "One sample" : `A batch of ${setup.batch_size}`;
    const note = `${timed} on one thread of ${setup.machine.cpu.model}.`;
    const latency = costCard(float.latency_ms, best.latency_ms, showMilliseconds, ["faster", "slower"]);
    cards.push({ label: "Latency", ...latency, note });
  }
  return { kind: "cards", cards };
}

function withoutResult({ summary, trials }: StudyView): Block[] {
  const { float, stop_reason } = summary;
  const allFailed = trials.length > 0 && trials.every(({ state }) => state === "failed");
  const waiting = stop_reason ? "The search ended without a model." : "There is no best model yet.";
  const cards: Card[] = [
    ...(float.value === null
      ? []
      : [{ label: `Float model: ${summary.study.metric.name}`, value: showScore(float.value) }]),
    { label: "Float model: size", value: showBytes(float.size_bytes) },
    ...(float.latency_ms ? [{ label: "Float model: latency", value: showMilliseconds(float.latency_ms) }] : []),
  ];
  const text = allFailed ? "Every trial failed, so there is no model." : waiting;
  return [
    { kind: "text", tone: allFailed ? "bad" : "muted", text },
    ...failureNotices(trials),
    { kind: "cards", cards },
  ];
}

function recipeOf({ number, params, coverage }: BestModel): Block {
  if (!params)
    return { kind: "text", tone: "warn", text: "The answer is the float model itself: no trial did better." };
  const note = coverage ? showCoverage(coverage) : undefined;
  const properties = shownParams(params).map(([key, value]): [string, string] => [
    key,
    value.replace(/^\{(.+)\}$/s, "$1"),
  ]);
  return { kind: "properties", title: `Recipe: trial ${number}`, properties, note, span: "half" };
}

export function resultSection(study: StudyView): Section {
  const { best, goal, budget, warnings } = study.summary;
  const notices = warnings.map((text): Block => ({ kind: "text", tone: "warn", text }));
  if (goal) {
    const outcome = !goal.met ? "Goal missed. " : best?.params ? "Goal met. " : "";
    const tone = !goal.met ? "bad" : best?.params ? "good" : "muted";
    notices.unshift({ kind: "text", tone, text: outcome + goal.message });
  }
  if (budget) notices.unshift({ kind: "text", tone: budget.met ? "good" : "bad", text: budget.message });
  const blocks = best ? [cardsOf(study, best), ...notices, recipeOf(best)] : [...withoutResult(study), ...notices];
  return { blocks: [...blocks, ...commandsBlock(study)] };
}

const real = (path: string): string => (existsSync(path) ? realpathSync(path) : resolve(path));

/** Makes a path relative to the study's folder, unless the two share only the root. */
export function pathFrom(folder: string, path: string): string {
  if (!isAbsolute(path)) return path;
  // Resolve symbolic links first, because ".." is followed from where a linked folder really is.
  const route = relative(real(folder), real(path));
  const commonAncestor = join(real(folder), ...route.split(sep).filter((step) => step === ".."));
  if (commonAncestor === parse(commonAncestor).root) return path;
  return route.startsWith("-") ? `.${sep}${route}` : route;
}

/** Lists the commands that the user may want to run next in the study's folder. */
function commandsBlock({ summary, folder }: StudyView): Block[] {
  const { best, study, pareto, stop_reason, files } = summary;
  const line = (...words: string[]): string => ["quantsearch", ...words].map(shellWord).join(" ");
  const database = pathFrom(folder, files.database);
  const here = basename(database) === "auto_search.db" ? "." : database;
  const data = study.calib_data ? pathFrom(folder, study.calib_data) : "YOUR_DATA";
  const calib = study.calib_data || study.samples.calibration > 0 ? ["--calib", data] : [];
  const model = pathFrom(folder, study.model);
  const output = model === "model.onnx" ? "model.quantized.onnx" : "model.onnx";
  const commands = [
    best?.params && {
      purpose: `The model is in ${FILES.model}. To build it again, run this in the study's folder:`,
      line: line("quantize", model, ...calib, "--params", FILES.params, "-o", output),
    },
    pareto?.length && {
      purpose: "To write another model of the Pareto front, give its trial's number:",
      line: line("export", here, "--trial", String(pareto[0].number), "-o", output),
    },
    (stop_reason === "interrupted" || stop_reason === "timeout") && {
      purpose: "To continue the search:",
      line: line("resume", here),
    },
  ].filter((command) => typeof command === "object" && command !== null);
  return commands.length ? [{ kind: "commands", title: "Commands", commands, span: "half" }] : [];
}
