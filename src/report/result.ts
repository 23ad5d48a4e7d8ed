import { showBytes } from "../common/words.js";
import { gain } from "../search/ranking.js";
import type { BestModel } from "../search/results/summary.js";
import type { Block, Card, Section } from "./blocks.js";
import { commandsBlock } from "./commands.js";
import { showCoverage, shownParams } from "./recipe.js";
import { type StudyView, showMilliseconds, showScore } from "./study.js";
import { failureNotices } from "./tables.js";

/** Ratios this close to 1 are the same, for a reader and for a short timing. */
const SAME = 1.02;

function qualityCard({ summary: { float, study }, metric }: StudyView, best: BestModel): Card {
  const { name, unit, direction } = metric;
  const others = Object.entries(best.metrics)
    .filter(([each]) => each !== name)
    .map(([each, value]) => `${each} ${showScore(value, ["sqnr", "psnr"].includes(each) ? "dB" : undefined)}`);
  const label = `Quality: ${name}, ${direction === "maximize" ? "higher" : "lower"} is better`;
  const [ours, theirs] = [best.value, float.value];
  const value = ours === null ? "lossless" : showScore(ours, unit);
  const scope = study.samples.evaluation ? `On ${study.samples.evaluation} samples` : "By your evaluator";
  const note = `${scope}${theirs === null ? ", against the float model's outputs" : ""}${others.length ? `: ${others.join(", ")}` : ""}.`;
  if (ours === null || theirs === null) return { label, value, note };
  const lead = gain(ours, theirs, direction);
  const change = `${ours < theirs ? "−" : "+"}${showScore(Number(Math.abs(ours - theirs).toPrecision(3)), unit)}`;
  const bars = Object.entries({ float: theirs, best: ours }).map(([bar, score]) => {
    return { label: bar, length: Math.abs(score), text: showScore(score, unit) };
  });
  const badge = { text: lead ? `${change} from float` : "same as float", tone: lead < 0 ? "muted" : "good" } as const;
  // A distance from the float model is already the change.
  return { label, value, note, bars, ...(theirs !== 0 && { badge }) };
}

function costCard(float: number, best: number, show: (cost: number) => string, words: string[]): Omit<Card, "label"> {
  const factor = Math.max(float / best, best / float);
  const change = `${factor.toFixed(factor < 1.5 ? 2 : 1)}× ${words[Number(best > float)]}`;
  return {
    value: show(best),
    badge:
      factor < SAME ? { text: "same as float", tone: "muted" } : { text: change, tone: best < float ? "good" : "bad" },
    bars: Object.entries({ float, best }).map(([label, length]) => ({ label, length, text: show(length) })),
  };
}

function cardsOf(study: StudyView, best: BestModel): Block {
  const { float, study: setup } = study.summary;
  const size = costCard(float.size_bytes, best.size_bytes, showBytes, ["smaller", "larger"]);
  const cards = [qualityCard(study, best), { label: "Size", ...size, note: "The ONNX file." }];
  if (float.latency_ms && best.latency_ms) {
    const note = `A batch of ${setup.batch_size} on one thread of ${setup.machine.cpu.model}.`;
    cards.push({
      label: "Latency",
      ...costCard(float.latency_ms, best.latency_ms, showMilliseconds, ["faster", "slower"]),
      note,
    });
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
  return [
    {
      kind: "text",
      tone: allFailed ? "bad" : "muted",
      text: allFailed ? "Every trial failed, so there is no model." : waiting,
    },
    ...failureNotices(trials),
    { kind: "cards", cards },
  ];
}

function recipeOf({ number, params, coverage }: BestModel): Block {
  if (!params)
    return { kind: "text", tone: "warn", text: "The answer is the float model itself: no trial did better." };
  const note = coverage ? showCoverage(coverage) : undefined;
  return { kind: "facts", title: `Recipe: trial ${number}`, facts: shownParams(params), note, span: "half" };
}

/** The first screen: what did I get? */
export function resultSection(study: StudyView): Section {
  const { best, goal, warnings } = study.summary;
  const notices = warnings.map((text): Block => ({ kind: "text", tone: "warn", text }));
  if (goal) {
    const text = `${goal.met ? "Goal met" : "Goal missed"}. ${goal.message}`;
    notices.unshift({ kind: "text", tone: goal.met ? "good" : "bad", text });
  }
  const blocks = best ? [cardsOf(study, best), ...notices, recipeOf(best)] : [...withoutResult(study), ...notices];
  return { blocks: [...blocks, ...commandsBlock(study)] };
}
