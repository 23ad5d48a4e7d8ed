import { InputError } from "../../common/errors.js";
import { showNumber } from "../../common/words.js";
import type { Metric } from "../../evaluate/metrics/metric.js";
import { METRICS } from "../../evaluate/metrics/metrics.js";
import { isRate } from "../goal/margin.js";
import { parseAddress } from "../queue/address.js";
import { FILES } from "../results/files.js";
import type { Config } from "./config.js";

/** Refuses keys that contradict each other, and warns of those that another key switches off. */
export function checkCombinations(config: Config): Config {
  const { place, search_metric, search_evaluator, max_drop, target_value, objectives } = config;
  const warnings = [...config.warnings];
  const refuse = (key: string, problem: string): never => {
    throw new InputError(`${place(key)}: ${problem}`);
  };
  const metric: Metric | undefined = search_metric && !search_evaluator ? METRICS[search_metric] : undefined;
  const goal = max_drop !== undefined ? "max_drop" : target_value !== undefined ? "target_value" : undefined;

  if (max_drop !== undefined && target_value !== undefined) refuse("target_value", "max_drop is set too. Keep one.");
  if (config.optimize && !goal) refuse("optimize", "it needs max_drop or target_value, to say what is good enough.");
  if (goal && objectives.length > 1) refuse("objectives", `${goal} seeks one model, not a Pareto front. Keep one.`);
  if (max_drop !== undefined && metric?.unbounded) {
    refuse(
      "max_drop",
      `the float model's ${search_metric} is infinite, so there is no drop to measure. Bound the value itself ` +
        "with target_value (--target), such as 30.",
    );
  }
  if (typeof max_drop === "string" && metric?.direction === "minimize") {
    refuse("max_drop", `the float model's ${search_metric} is 0, and so is ${max_drop} of it. Give a number.`);
  }

  if (metric && metric.direction !== config.direction) {
    if (goal) refuse("direction", `${search_metric} is a score to ${metric.direction}. Remove direction.`);
    warnings.push(`${place("direction")}: to ${config.direction} ${search_metric} seeks the worst model.`);
  }
  // People often quote a rate in percent.
  for (const key of ["max_drop", "target_value", "stop_at"] as const) {
    const value = config[key];
    if (!metric || !search_metric || !isRate(search_metric) || typeof value !== "number") continue;
    if (value > 1 || (value === 1 && key === "max_drop")) {
      const effect = key === "max_drop" ? `every model is within ${value}` : `no model reaches ${value}`;
      const meant = showNumber(value / 100);
      warnings.push(`${place(key)}: ${search_metric} runs from 0 to 1, so ${effect}. Did you mean ${meant}?`);
    }
  }
  if (search_metric && search_evaluator) {
    warnings.push(`${place("search_metric")}: trials are ranked by search_evaluator; ${search_metric} is only shown.`);
  }
  if ([...Object.values(FILES), ".", ".."].includes(config.study_storage_db)) {
    refuse("study_storage_db", "that name is taken in output_dir. Choose another, such as auto_search.db.");
  }
  if (config.queue !== undefined) parseAddress(config.queue, place("queue"));
  if (config.queue && typeof search_evaluator === "function") {
    refuse("search_evaluator", "a function can't be sent to workers. Put it in a module, and give them --evaluator.");
  }
  if (config.runtime === "wasm" && (config.threads ?? 1) > 1) refuse("threads", "wasm runs on one thread. Remove it.");
  const unprunable = search_evaluator ? "search_evaluator" : objectives.length > 1 ? "several objectives" : undefined;
  if (config.pruning && unprunable) warnings.push(`${place("pruning")}: it is off with ${unprunable}.`);

  if (goal && config.two_stage_search) {
    warnings.push(`${place("two_stage_search")}: it is off with ${goal}, which has stages of its own.`);
  }
  if (goal && !config.spaceGiven && config.search_algo !== "TPE") {
    warnings.push(`${place("search_algo")}: with ${goal}, it is used only on a search_space that you give.`);
  }

  const exhaustive = goal ?? (config.two_stage_search ? "two_stage_search" : undefined);
  for (const key of ["stop_at", "patience"] as const) {
    if (exhaustive && config[key] !== undefined) warnings.push(`${place(key)}: it is off with ${exhaustive}.`);
  }
  return {
    ...config,
    ...(exhaustive && { stop_at: undefined, patience: undefined }),
    pruning: (config.pruning ?? true) && !unprunable,
    warnings,
  };
}
