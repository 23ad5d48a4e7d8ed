// The defaults that depend on the model: the `AUTO` space, and the metric that fits its task.

import { defaultMetric } from "../evaluation/metrics/default-metric.js";
import { METRICS } from "../evaluation/metrics/metrics.js";
import type { Task } from "../onnx/task.js";
import type { AutoSpace } from "./auto-space.js";
import { AUTO } from "./auto-space.js";
import type { Config } from "./config.js";
import { hasBudget, mixesPrecision } from "./config.js";
import { sourceFromCode } from "./config-source.js";
import { fixedRules, readSearchSpace } from "./search-space.js";

export interface ModelTraits {
  auto: AutoSpace;
  task: Task;
  hasClassLabels: boolean;
}

/** The choices of the study that is being resumed. A study keeps the defaults that it began with. */
export interface EarlierChoices {
  metric: string;
  hadBudget: boolean;
  /** The batch size, if any score depends on it. */
  batchSize?: number;
  /** The hashes of the calibration and evaluation data. */
  dataHashes?: string[];
}

/** Fills in what `resolveConfig` could not know without the model. `note` receives a sentence about each choice. */
export function withModelDefaults(
  config: Config,
  { auto, task, hasClassLabels }: ModelTraits,
  earlier: EarlierChoices | undefined,
  note: (message: string) => void,
): Config {
  const { byModel } = config;
  let filled = config;
  if (byModel.space && (config.spaceGiven || (earlier?.hadBudget ?? true))) {
    const source = sourceFromCode(auto);
    const {
      twoStage: _off,
      warnings: _none,
      ...space
    } = readSearchSpace(source.keys, { ...source, preset: AUTO }, source);
    filled = {
      ...filled,
      ...space,
      first_trials: [...(byModel.firstTrials ? [] : config.first_trials), ...space.first_trials],
    };
  }
  // A layer that the space excludes must stay float in the first trials too, as one of them is likely to win.
  if (mixesPrecision(filled)) {
    const rules = fixedRules(filled.space);
    filled = { ...filled, first_trials: filled.first_trials.map((params) => ({ ...rules, ...params })) };
  }
  // For class scores, sqnr ranks models as L2 does. Programs that give a space of their own count on getting L2.
  const keepsL2 = !hasBudget(filled) && task.output !== "embeddings" && task.output !== "vocabulary";
  if (byModel.metric && !keepsL2 && earlier?.metric !== config.search_metric) {
    const { name, reason } = defaultMetric(task, hasClassLabels);
    if (name !== config.search_metric) note(`Trials are scored by ${name}, as ${reason}.`);
    filled = { ...filled, search_metric: name, direction: METRICS[name].direction };
  }
  return filled;
}
