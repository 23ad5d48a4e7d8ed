// Assembles a study's report from its sections.

import { basename, join } from "node:path";
import { FILES, type StudyLocation } from "../config/output-files.js";
import type { StorageReader } from "../optimizer/storage/storage.js";
import type { StopReason } from "../search/results/notes.js";
import { writeAtomically } from "../util/files.js";
import { counted, showSeconds } from "../util/words.js";
import { precisionChart, roundingChart, sensitivityChart } from "./charts/layer-charts.js";
import { historyChart, tradeOffCharts } from "./charts/score-charts.js";
import { timelineChart } from "./charts/timeline.js";
import { effectsSection } from "./effects-section.js";
import { readStudy, type StudyView } from "./insight/study-view.js";
import type { Page, Section } from "./page/blocks.js";
import { renderPage } from "./page/markup.js";
import { pathFrom, resultSection } from "./result-section.js";
import { failureNotices, layerTable, trialTable } from "./tables.js";

const ENDINGS: Record<StopReason, string> = {
  n_trials: "",
  exhausted: "nothing left to try",
  timeout: "ended by the timeout",
  stop_at: "reached stop_at",
  patience: "ran out of patience",
  interrupted: "interrupted",
};

function subtitleOf({ summary: { study, stop_reason, seconds }, trials }: StudyView): string {
  const counts = (["complete", "pruned", "failed", "running"] as const).flatMap((wanted) => {
    const count = trials.filter(({ state }) => state === wanted).length;
    return count ? `${count} ${wanted}` : [];
  });
  const time = stop_reason ? ` in ${showSeconds(seconds)}` : "";
  const progress = `${counted(trials.length, "trial")}${time}${counts.length ? `: ${counts.join(", ")}` : ""}`;
  const ending = stop_reason ? ENDINGS[stop_reason] : "not finished";
  return [study.study_name, progress, ending].filter(Boolean).join(" · ");
}

function tradeOffSection(study: StudyView): Section {
  const front = new Set(study.summary.pareto?.map(({ number }) => number));
  const trials = study.trials.filter(({ number }) => front.has(number));
  trials.sort((a, b) => (a.size_bytes ?? 0) - (b.size_bytes ?? 0));
  return {
    heading: front.size ? "Pareto front" : "Trade-offs",
    text: front.size ? `The table lists the trials that no other beats in every objective.` : undefined,
    blocks: [...tradeOffCharts(study), ...trialTable(study, "pareto", trials)],
  };
}

function layersSection(study: StudyView): Section {
  const layers = study.summary.best?.coverage?.layers ?? [];
  const sensitivity = study.sensitivity ? sensitivityChart(study.sensitivity, layers) : [];
  return {
    heading: "Layers",
    text: layers.length ? "The best model's convolutions, matrix products and embedding tables." : undefined,
    blocks: [...precisionChart(layers), ...roundingChart(layers), ...sensitivity, ...layerTable(study, layers)],
  };
}

function setupSection({ summary: { study }, folder }: StudyView): Section {
  const { samples, machine, calib_data } = study;
  const data = calib_data ? ` from ${pathFrom(folder, calib_data)}` : "";
  const space = study.own_schemes ? "built-in schemes" : `${study.preset ?? "a space of your own"} by ${study.sampler}`;
  const properties: [string, string][] = [
    ["model", pathFrom(folder, study.model)],
    ["calibration", `${counted(samples.calibration, "sample")}${data}`],
    ["evaluation", `${counted(samples.evaluation, "sample")}, in batches of ${study.batch_size}`],
    ["search", `${space}, seed ${study.seed}, ${study.n_jobs} at a time`],
    ["machine", `${machine.cpu.model}; ${machine.runtime}`],
    ["version", `quantsearch ${study.version}`],
  ];
  return { heading: "Setup", blocks: [{ kind: "properties", properties }] };
}

/** Builds the report's content, which report.html, the chart images and the dashboard all use. */
export function reportPage(store: StorageReader, location: StudyLocation): Page {
  const study = readStudy(store, location);
  const { summary, trials } = study;
  const progress = [
    { heading: "History", blocks: [...historyChart(study), ...timelineChart(study)] },
    tradeOffSection(study),
  ];
  const failures = summary.best ? failureNotices(trials) : [];
  return {
    title: basename(summary.study.model),
    subtitle: subtitleOf(study),
    sections: [
      resultSection(study),
      // In a search for size or speed, the trade-off matters more than the history, so it comes first.
      ...(summary.goal || summary.budget || summary.pareto ? progress.reverse() : progress),
      effectsSection(study),
      layersSection(study),
      { heading: "Trials", blocks: [...failures, ...trialTable(study, "trials", trials)] },
      setupSection(study),
    ],
  };
}

/** Writes `report.html` into the study's folder, and returns its path. */
export function writeReport(store: StorageReader, location: StudyLocation): string {
  const path = join(location.folder, FILES.report);
  writeAtomically(path, renderPage(reportPage(store, location)));
  return path;
}
