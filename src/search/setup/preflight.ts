import { type Config, hasGoal } from "../../config/config.js";
import { checkEvaluator } from "../../evaluation/evaluators/run-evaluator.js";
import type { Metric } from "../../evaluation/metrics/metric.js";
import { METRICS, type MetricName } from "../../evaluation/metrics/metrics.js";
import type { Reporter } from "../../execution/events.js";
import type { Pool } from "../../execution/local/pool.js";
import type { Description } from "../../trial/build-and-score.js";
import { Cancelled, InputError, isDiskError, messageOf } from "../../util/errors.js";
import { VERSION } from "../../util/files.js";
import type { JsonObject } from "../../util/json.js";
import type { MetricInfo, Setup } from "../results/notes.js";
import type { SearchContext } from "./search-context.js";
import { type LoadedInputs, loadStudyInputs } from "./study-inputs.js";
import { checkWarmStart } from "./warm-start.js";

/*
 * Everything that can be found wrong with a study before trial 0, short of scoring the float model.
 */

export interface PreflightResult extends LoadedInputs {
  description: Description;
  job: SearchContext["job"];
}

const RULE_KEYS = ["exclude", "specific_layer_config", "layer_type_config"];
const LARGEST_CHECKED_SPACE = 2000n;

/** Between them, these hold every per-layer rule of the space. */
function configurationsWithRules({ space, first_trials }: Config): JsonObject[] {
  const isRule = (key: string): boolean => RULE_KEYS.includes(key) || key === "OptimizeModel";
  const base = space.first();
  const rules = space.restrict(base, isRule);
  const count = rules.size !== undefined && rules.size <= LARGEST_CHECKED_SPACE ? Number(rules.size) : 0;
  const rulesOf = (params: JsonObject): JsonObject =>
    Object.fromEntries(Object.entries(params).filter(([key]) => isRule(key)));
  // A rule whose only_if is off in `base` is tried alone.
  const alone = space.leaves.flatMap(({ path: [key, pattern], values = [] }) => {
    if (!RULE_KEYS.includes(key)) return [];
    return (pattern ? [{ [pattern]: {} }] : values).map((value) => ({ ...rulesOf(base), ...NO_RULES, [key]: value }));
  });
  return [...Array.from({ length: count }, (_, index) => rulesOf(rules.at(BigInt(index)))), ...alone, ...first_trials];
}

const NO_RULES = Object.fromEntries(RULE_KEYS.map((key) => [key, null]));

function metricsFor(config: Config, hasLabels: boolean): MetricName[] {
  const { search_metric } = config;
  if (!search_metric) return [];
  const metric: Metric = METRICS[search_metric];
  if (metric.needsLabels && !hasLabels) {
    throw new InputError(
      `${config.place("search_metric")}: ${search_metric} needs labels, and the evaluation data has none. Add a ` +
        '"labels" array to it, or use agreement, which compares with the float model\'s answers.',
    );
  }
  return [...new Set<MetricName>([search_metric, "sqnr", ...(hasLabels ? (["accuracy"] as const) : [])])];
}

/** An error from the first use of the model and data together is the user's to fix. */
export function asInputError(error: unknown, config: Config): unknown {
  if (error instanceof Cancelled || isDiskError(error)) return error;
  const problem = error instanceof InputError ? error.message : `it does not run on this data: ${messageOf(error)}`;
  const key = RULE_KEYS.find((each) => problem.startsWith(each));
  return new InputError(key ? `${config.place("search_space")}: ${problem}` : `${config.model_input}: ${problem}`);
}

export async function preflight(
  config: Config,
  pool: Pool,
  reporter: Reporter,
  signal?: AbortSignal,
): Promise<PreflightResult> {
  const { search_evaluator: evaluator, place } = config;
  if (evaluator) checkEvaluator(evaluator, place("search_evaluator"));
  checkWarmStart(config);
  const gathered = await loadStudyInputs(config, pool.environment.scratch, reporter, signal);
  const { studyInputs, calibration, evaluation } = gathered;
  const metrics = metricsFor(config, evaluation?.hasLabels === true);
  const bringsOwnData = evaluator !== undefined && "command" in evaluator;
  if (evaluation?.hash === calibration?.hash && !bringsOwnData) {
    reporter.warn(
      "Trials are scored on the calibration data, which flatters them. Give other samples as eval_data (--eval).",
    );
  }

  const sizes = config.space.leaves.find(({ path }) => path[0] === "calib_size");
  const most = Math.max(...(sizes?.values ?? [sizes?.range?.high ?? 0]).map(Number));
  if (calibration && most > calibration.samples) {
    const problem = `calib_size goes up to ${most}, but there are only ${calibration.samples} calibration samples.`;
    reporter.warn(`${place("search_space")}: ${problem}`);
  }

  // The other threads start on the float model's outputs meanwhile; any failure will show again when it is scored.
  for (let helper = 1; metrics.length > 0 && helper < pool.size; helper++) {
    pool.run(studyInputs, "runFloat", null, { signal }).catch(() => {});
  }
  const description = await pool
    .run(studyInputs, "describe", configurationsWithRules(config), { signal })
    .catch((error) => {
      throw asInputError(error, config);
    });
  for (const warning of description.warnings) reporter.warn(warning);
  if (description.layers === 0)
    reporter.warn("The model has no Conv, Gemm or MatMul layer, so there is little to quantize.");
  const timed = config.objectives.includes("latency") || config.optimize === "latency";
  const job = { metrics, evaluator: evaluator !== undefined, timed, timeoutSeconds: config.trial_timeout };
  return { ...gathered, description, job };
}

function metricInfo({ search_metric, search_evaluator, direction }: Config): MetricInfo {
  if (search_evaluator || !search_metric) return { name: "score", direction };
  const { unit }: Metric = METRICS[search_metric];
  return { name: search_metric, direction, unit };
}

/** The facts about a study that its summary and report show. */
export function setupOf(config: Config, { studyInputs, calibration, evaluation, description }: PreflightResult): Setup {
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
    batch_size: studyInputs.batchSize,
    samples: { calibration: calibration?.samples ?? 0, evaluation: evaluation?.samples ?? 0 },
    machine: description.machine,
  };
}
