// The report's "What mattered" section, which shows how each parameter affects the score.

import { outlierNote, TOOLTIP } from "./charts/marks.js";
import { parallelChart, sliceChart } from "./charts/parameter-charts.js";
import { type Rule, rulesOf } from "./insight/decision-rules.js";
import { type Importance, importanceOf } from "./insight/importance.js";
import { type Parameter, varyingParameters } from "./insight/parameters.js";
import { type ScoredTrial, type StudyView, showScore } from "./insight/study-view.js";
import type { Block, Chart, Section } from "./page/blocks.js";

const LEAST_FOR_SLICES = 3;
const LEAST_FOR_IMPORTANCE = 6;
const MOST_CHOICES = 12;
const MOST_SLICES = 12;
const MOST_AXES = 7;

/** Leaves out a goal's own stages, which give up score on purpose and would hide the parameters' effects. */
function comparableTrials({ scored, summary }: StudyView): ScoredTrial[] {
  if (summary.study.own_schemes) return [];
  const sampled = scored.filter(({ stage }) => ["search", "calibration", "finetune", "base"].includes(stage));
  return sampled.length >= LEAST_FOR_SLICES ? sampled : scored;
}

function rulesBlock({ metric }: StudyView, rules: Rule[]): Block[] {
  if (rules.length === 0) return [];
  const items = rules.map(({ given, parameter, better, worse }) => {
    const change = better.median - worse.median;
    const size = showScore(Number(Math.abs(change).toPrecision(3)), metric.unit);
    const [ours, theirs] = [better, worse].map(
      (side) => `${showScore(side.median, metric.unit)} in ${side.trials} trials`,
    );
    return {
      claim: `${parameter} ${better.condition}: median ${change > 0 ? "+" : "−"}${size}`,
      evidence: `${given.length ? `Where ${given.join(" and ")}: ` : ""}${ours}, against ${theirs} with ${worse.condition.replace(/^= /, "")}.`,
    };
  });
  return [{ kind: "findings", title: "Rules of thumb", items, span: "half" }];
}

export function effectsSection(study: StudyView): Section {
  const heading = "What mattered";
  const trials = comparableTrials(study);
  const scores = trials.map(({ value }) => value);
  if (trials.length < LEAST_FOR_SLICES || new Set(scores).size < 2) return { heading, blocks: [] };
  const isLegible = (each: Parameter): boolean => each.kind === "number" || each.choices.length <= MOST_CHOICES;
  const configurations = trials.map(({ params }) => params);
  const parameters = varyingParameters(configurations, study.summary.study.search_space);
  const losses = scores.map(study.axis.loss);
  const importance =
    trials.length >= LEAST_FOR_IMPORTANCE && parameters.length > 1 ? importanceOf(parameters, losses) : undefined;
  const rank = ({ name }: Parameter): number => importance?.parameters.findIndex((each) => each.name === name) ?? 0;
  const ranked = parameters.filter(isLegible).sort((a, b) => rank(a) - rank(b));
  const slices = ranked.slice(0, MOST_SLICES).map((parameter) => sliceChart(study, trials, parameter));
  const pruned = trials.filter(({ state }) => state === "pruned").length;
  const estimates = pruned ? `, with the estimates of ${pruned} that were pruned (hollow)` : "";
  return {
    heading,
    text: `From ${trials.length} trials${estimates}. The small charts show the score against each parameter; a dash marks a choice's median.${outlierNote(study, trials)}`,
    blocks: [
      ...(importance ? [importanceChart(importance)] : []),
      ...rulesBlock(study, rulesOf(parameters, losses, scores)),
      ...slices,
      ...(ranked.length > 1 ? [parallelChart(study, trials, ranked.slice(0, MOST_AXES))] : []),
    ],
  };
}

const MOST_BARS = 12;
/** Below this out-of-bag R², the caption warns that the importances are unreliable. */
const WEAK_FIT = 0.3;

function showPercent(share: number): string {
  return share > 0 && share < 0.005 ? "<1%" : `${Math.round(100 * share)}%`;
}

function importanceChart({ parameters, fit }: Importance): Chart {
  const values = parameters.slice(0, MOST_BARS).map(({ name, share, active }) => ({
    name,
    share,
    label: showPercent(share),
    tip: `${name}\nimportance: ${showPercent(share)}${active < 1 ? `\nactive in ${showPercent(active)} of the trials` : ""}`,
  }));
  const trust =
    fit < WEAK_FIT
      ? "Its forest predicts unseen trials poorly, so take the order as a hint: more trials would firm it up."
      : `Its forest explains ${showPercent(fit)} of the variance of unseen trials.`;
  return {
    kind: "chart",
    id: "importance",
    title: "Parameter importance",
    caption: `Each parameter's share of the main effects on the score, by fANOVA. ${trust}`,
    span: "half",
    spec: {
      height: 24 * values.length,
      data: { values },
      encoding: {
        y: { field: "name", type: "nominal", sort: null, title: null, scale: { paddingInner: 0.3 } },
        x: { field: "share", type: "quantitative", axis: null, scale: { domain: [0, 1.15 * values[0].share] } },
        ...TOOLTIP,
      },
      layer: [
        { mark: { type: "bar", cornerRadiusEnd: 3 } },
        { mark: { type: "text", align: "left", dx: 6 }, encoding: { text: { field: "label" } } },
      ],
    },
  };
}
