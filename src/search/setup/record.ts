import { VERSION } from "../../common/version.js";
import type { Metric } from "../../evaluate/metrics/metric.js";
import { METRICS } from "../../evaluate/metrics/metrics.js";
import { type Config, hasGoal } from "../config/config.js";
import type { MetricInfo, Setup } from "../results/notes.js";
import type { Checked } from "./preflight.js";

function metricInfo({ search_metric, search_evaluator, direction }: Config): MetricInfo {
  if (search_evaluator || !search_metric) return { name: "score", direction };
  const { unit }: Metric = METRICS[search_metric];
  return { name: search_metric, direction, unit };
}

/** The facts about a study that its summary and report show. */
export function setupOf(config: Config, { materials, calibration, evaluation, description }: Checked): Setup {
  const { study_name, calib_data, objectives, search_algo, preset, search_space, seed, n_jobs } = config;
  return {
    study_name,
    version: VERSION,
    model: config.model_input,
    calib_data: typeof calib_data === "string" ? calib_data : undefined,
    metric: metricInfo(config),
    objectives,
    sampler: typeof search_algo === "string" ? search_algo : "custom",
    preset,
    ...(hasGoal(config) && !config.spaceGiven && { own_schemes: true }),
    search_space,
    seed,
    n_jobs,
    batch_size: materials.batchSize,
    samples: { calibration: calibration?.samples ?? 0, evaluation: evaluation?.samples ?? 0 },
    machine: description.machine,
  };
}
