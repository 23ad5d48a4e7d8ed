// The work of the `run`, `resume` and `demo` commands, and the summaries that they print.

import { dirname } from "node:path";
import { searchAndReport } from "../../api/library.js";
import { resolveConfig } from "../../config/config.js";
import type { ConfigSource } from "../../config/config-source.js";
import { showCoverage, showParams } from "../../report/insight/show-params.js";
import type { StopReason } from "../../search/results/notes.js";
import type { BestModel, Summary } from "../../search/results/summary.js";
import { type DryRun, dryRun } from "../../search/run-search.js";
import { counted, shellWord, showBytes, showMilliseconds, showNumber, showSeconds } from "../../util/words.js";
import { EXIT, print, printJson, shortPath, showOptional, table } from "../terminal/print.js";
import { withProgress } from "../terminal/progress.js";

interface OutputFlags {
  json?: boolean;
  quiet?: boolean;
}

/** Runs a study from the command line, and returns the exit code. */
export async function performSearch(sources: ConfigSource[], { json, quiet }: OutputFlags): Promise<number> {
  const config = resolveConfig(sources);
  const summary = await withProgress({ quiet }, async (options, progress) => {
    const result = await searchAndReport(config, options);
    for (const message of result.warnings) progress.handle({ type: "warning", message });
    return result;
  });
  if (json) printJson(summary);
  else print(showSummary(summary));
  if (summary.stop_reason === "interrupted") return EXIT.interrupted;
  return (summary.goal ?? summary.budget)?.met === false ? EXIT.targetMissed : EXIT.done;
}

export async function planSearch(sources: ConfigSource[], { json, quiet }: OutputFlags): Promise<number> {
  const config = resolveConfig(sources);
  const plan = await withProgress({ quiet }, (options) => dryRun(config, options));
  if (json) printJson(plan);
  else print(showDryRun(plan));
  return EXIT.done;
}

const ENDINGS: Record<StopReason, string> = {
  n_trials: "",
  exhausted: " The space is exhausted.",
  timeout: " The timeout ended the search.",
  stop_at: " A trial reached stop_at.",
  patience: " More trials were unlikely to help.",
  interrupted: " Interrupted.",
};

function floatAgainstBest({ float, study }: Summary, best: BestModel): string {
  const { name, unit } = study.metric;
  const others = Object.keys(best.metrics).filter((each) => each !== name);
  const ratio = (after: number, before: number): string => `${(after / before).toFixed(2)}×`;
  const rows = [
    ["", "float", "best"],
    [unit ? `${name} (${unit})` : name, showOptional(float.value), showOptional(best.value)],
    ...others.map((each) => [
      each === "sqnr" ? "sqnr (dB)" : each,
      showOptional(float.metrics[each]),
      showOptional(best.metrics[each]),
    ]),
    ["size", showBytes(float.size_bytes), showBytes(best.size_bytes), ratio(best.size_bytes, float.size_bytes)],
  ];
  if (best.latency_ms && float.latency_ms) {
    const times = [float.latency_ms, best.latency_ms].map(showMilliseconds);
    rows.push([
      "latency",
      ...times,
      `${ratio(best.latency_ms, float.latency_ms)}  (${study.budgeted ? "one sample" : `batch of ${study.batch_size}`}, one thread)`,
    ]);
  }
  return table(rows, "lrr");
}

/** Counts the layers in each weight format, because a mixed recipe has too many per-layer rules to print. */
function precisionLines({ coverage, params }: BestModel): string[] {
  const layers = coverage?.layers.filter(({ weight }) => weight) ?? [];
  const formats = [...new Set(layers.map(({ weight }) => weight))];
  const counts = formats.map((format) => `${format} in ${layers.filter(({ weight }) => weight === format).length}`);
  const casts =
    params?.dequantize_on_load && layers.some(({ op, weight }) => op === "Conv" && weight?.endsWith("int4"));
  return [
    ...(formats.length > 1 ? [`Weights, by layers: ${counts.join(", ")}.`] : []),
    ...(casts ? ["For a runtime that can't Cast from 4 bits, rebuild it with dequantize_on_load: false."] : []),
  ];
}

function paretoLines({ pareto, study, files }: Summary): string[] {
  if (!pareto?.length) return [];
  const rows = pareto
    .toSorted((a, b) => (a.size_bytes ?? 0) - (b.size_bytes ?? 0))
    .map(({ number, value, size_bytes, latency_ms }) => [
      String(number),
      showNumber(value ?? Number.NaN),
      showBytes(size_bytes ?? 0),
      latency_ms === null ? "" : `${showNumber(latency_ms)} ms`,
    ]);
  const header = ["trial", study.metric.name, "size", study.objectives.includes("latency") ? "latency" : ""];
  const folder = shellWord(shortPath(dirname(files.database)));
  const how = `Write any of them with: quantsearch export ${folder} --trial N -o model.onnx`;
  return ["", "Pareto front:", table([header, ...rows], "rrrr"), how];
}

/** Formats the result of a search: the best trial, how it compares with the float model, and the files written. */
function showSummary(summary: Summary): string {
  const { best, trials, stop_reason, files, goal, budget } = summary;
  const counts = Object.entries(trials).flatMap(([state, count]) => (count ? [`${count} ${state}`] : []));
  const total = counted(trials.complete + trials.pruned + trials.failed, "trial");
  const lines = ["", `${total} in ${showSeconds(summary.seconds)}${counts.length ? ": " : ""}${counts.join(", ")}.`];
  lines[1] += stop_reason && !(goal && stop_reason === "exhausted") ? ENDINGS[stop_reason] : "";
  if (best?.params) lines.push("", `Best: trial ${best.number}`, ...showParams(best.params));
  if (best?.coverage) lines.push(showCoverage(best.coverage));
  if ((goal ?? budget) && best) lines.push(...precisionLines(best));
  if (best) lines.push("", floatAgainstBest(summary, best));
  for (const outcome of [goal, budget]) if (outcome) lines.push("", outcome.message);
  if (best?.coverage?.layers.length === 0)
    lines.push("", "The model has no layer whose weights can be quantized, so keep the float one.");
  lines.push(...paretoLines(summary));
  const paths = { model: files.model, recipe: files.params, report: files.report, summary: files.summary };
  lines.push("", table(Object.entries(paths).flatMap(([role, path]) => (path ? [[role, shortPath(path)]] : []))));
  if (stop_reason === "interrupted" || stop_reason === "timeout") {
    lines.push("", `Continue with: quantsearch resume ${shellWord(shortPath(dirname(files.database)))}`);
  }
  return lines.join("\n");
}

function showDryRun({ study, layers, space_size, stages, first_trial, rules, output_dir }: DryRun): string {
  const size = space_size === null ? "with continuous ranges" : counted(BigInt(space_size), "configuration");
  const plan = stages.map(({ name, trials }) => `${name}: ${trials === null ? "as needed" : counted(trials, "trial")}`);
  const settings = [
    ["model", `${shortPath(study.model)}, ${counted(layers, "layer")}`],
    [
      "data",
      `${study.samples.calibration} calibration and ${study.samples.evaluation} evaluation samples, in batches of ${study.batch_size}`,
    ],
    ["score", `${study.metric.direction} ${study.metric.name}`],
    ["space", study.own_schemes ? "the schemes built in for this goal" : `${study.preset ?? "your own"}, ${size}`],
    ["stages", `${plan.join("; ")}; ${study.own_schemes ? "" : `by ${study.sampler}, `}${study.n_jobs} at a time`],
    ["output", shortPath(output_dir)],
  ];
  return [
    table(settings),
    ...(first_trial ? ["", "First trial:", ...showParams(first_trial)] : []),
    ...rules.flatMap(({ key, pattern, layers: matched }) => [
      "",
      `${key} "${pattern}" matches ${counted(matched.length, "node")}:`,
      ...matched.map((name) => `  ${name}`),
    ]),
    "",
    "Nothing was run or written.",
  ].join("\n");
}
