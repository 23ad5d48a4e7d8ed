// The checks that run before the first trial: the model, the data, the evaluator and the space's per-layer rules.

import { AUTO } from "../../config/auto-space.js";
import {
  type Config,
  hasBudget,
  hasGoal,
  type KeyLocator,
  ranksWithinBudget,
  type ScoringSettings,
} from "../../config/config.js";
import type { EarlierChoices } from "../../config/model-defaults.js";
import { withModelDefaults } from "../../config/model-defaults.js";
import { RULE_KEYS } from "../../config/search-space.js";
import { checkEvaluator } from "../../evaluation/evaluators/run-evaluator.js";
import type { Metric } from "../../evaluation/metrics/metric.js";
import { METRICS, type MetricName, metricsShownWith } from "../../evaluation/metrics/metrics.js";
import type { Reporter } from "../../execution/events.js";
import type { Pool } from "../../execution/local/pool.js";
import type { ModelDescription } from "../../trial/build-and-score.js";
import { Cancelled, InputError, isMachineFault, messageOf } from "../../util/errors.js";
import { VERSION } from "../../util/files.js";
import type { JsonObject } from "../../util/json.js";
import type { MetricInfo, Setup } from "../results/notes.js";
import type { SearchContext } from "./search-context.js";
import { type LoadedInputs, loadStudyInputs } from "./study-inputs.js";
import { checkWarmStart } from "./warm-start.js";

export interface PreflightResult extends LoadedInputs {
  /** The settings, with the defaults that depend on the model. */
  config: Config;
  description: ModelDescription;
  job: SearchContext["job"];
}

export type ModelLocator = Pick<Config, "model_input" | "place">;

const NO_RULES = Object.fromEntries(RULE_KEYS.map((key) => [key, null]));
const LARGEST_CHECKED_SPACE = 2000n;

/** Lists configurations that together use every per-layer rule of the space, to check the rules against the model. */
function configurationsWithRules({ space, first_trials }: Pick<Config, "space" | "first_trials">): JsonObject[] {
  const isRule = (key: string): boolean => RULE_KEYS.includes(key) || key === "OptimizeModel";
  const base = space.first();
  const rules = space.restrict(base, isRule);
  const count = rules.size !== undefined && rules.size <= LARGEST_CHECKED_SPACE ? Number(rules.size) : 0;
  const rulesOf = (params: JsonObject): JsonObject =>
    Object.fromEntries(Object.entries(params).filter(([key]) => isRule(key)));
  // A rule whose only_if is false in `base` is missing from `rules`, so each rule is also checked on its own.
  const alone = space.leaves.flatMap(({ path: [key, pattern], values = [] }) => {
    if (!RULE_KEYS.includes(key)) return [];
    return (pattern ? [{ [pattern]: {} }] : values).map((value) => ({ ...rulesOf(base), ...NO_RULES, [key]: value }));
  });
  return [...Array.from({ length: count }, (_, index) => rulesOf(rules.at(BigInt(index)))), ...alone, ...first_trials];
}

function metricsFor(config: ScoringSettings & KeyLocator, hasLabels: boolean): MetricName[] {
  const { search_metric } = config;
  if (!search_metric) return [];
  const metric: Metric = METRICS[search_metric];
  if (metric.needsLabels && !hasLabels) {
    throw new InputError(
      `${config.place("search_metric")}: ${search_metric} needs labels, and the evaluation data has none. Add a ` +
        '"labels" array to it, or use agreement, which compares with the float model\'s answers.',
    );
  }
  return metricsShownWith(search_metric, hasLabels);
}

/** Turns an error from the first run of the model on the data into an `InputError`, as the user must fix it. */
export function asInputError(error: unknown, config: ModelLocator): unknown {
  if (error instanceof Cancelled || isMachineFault(error)) return error;
  const problem = error instanceof InputError ? error.message : `it does not run on this data: ${messageOf(error)}`;
  const key = RULE_KEYS.find((each) => problem.startsWith(each));
  return new InputError(key ? `${config.place("search_space")}: ${problem}` : `${config.model_input}: ${problem}`);
}

export async function preflight(
  given: Config,
  pool: Pool,
  reporter: Reporter,
  signal?: AbortSignal,
  earlier?: EarlierChoices,
): Promise<PreflightResult> {
  const { search_evaluator: evaluator, place } = given;
  if (evaluator) checkEvaluator(evaluator, place("search_evaluator"));
  checkWarmStart(given);
  const loaded = await loadStudyInputs(
    { ...given, storedBatchSize: earlier?.batchSize, storedHashes: earlier?.dataHashes },
    pool.environment.scratch,
    reporter,
    signal,
  );
  const { studyInputs, calibration, evaluation } = loaded;
  const traits = { ...loaded, hasClassLabels: evaluation?.hasLabels === true };
  const config = withModelDefaults(given, traits, earlier, (message) => reporter.note(message));
  const metrics = metricsFor(config, evaluation?.hasLabels === true);
  const bringsOwnData = evaluator !== undefined && "command" in evaluator;
  if (evaluation?.hash === calibration?.hash && !bringsOwnData) {
    reporter.warn(
      "Trials are scored on the calibration data, which flatters them. Give other samples as eval_data (--eval).",
    );
  }

  const sizes = config.space.leaves.find(({ path }) => path[0] === "calib_size");
  const largestSize = Math.max(...(sizes?.values ?? [sizes?.range?.high ?? 0]).map(Number));
  if (calibration && config.preset !== AUTO && largestSize > calibration.samples) {
    const problem = `calib_size goes up to ${largestSize}, but there are only ${calibration.samples} calibration samples.`;
    reporter.warn(`${place("search_space")}: ${problem}`);
  }

  // Idle threads start to cache the float outputs. Their errors are ignored here, as scoring raises them again.
  // A budget is measured first, and that needs an idle machine.
  for (let thread = 1; metrics.length > 0 && !hasBudget(config) && thread < pool.size; thread++) {
    pool.run(studyInputs, "runFloat", metrics, { signal }).catch(() => {});
  }
  const configurations = configurationsWithRules(config);
  const description = await pool.run(studyInputs, "describe", configurations, { signal }).catch((error) => {
    throw asInputError(error, config);
  });
  for (const warning of description.warnings) reporter.warn(warning);
  if (description.layers === 0)
    reporter.warn(
      "The model has no layer with float weights, such as a Conv, MatMul or LSTM, so there is little to quantize.",
    );
  const timed = config.objectives.includes("latency") || config.optimize === "latency";
  const job = { metrics, evaluator: evaluator !== undefined, timed, timeoutSeconds: config.trial_timeout };
  return { ...loaded, config, description, job };
}

function metricInfo({ search_metric, search_evaluator, direction }: ScoringSettings): MetricInfo {
  if (search_evaluator || !search_metric) return { name: "score", direction };
  const { unit }: Metric = METRICS[search_metric];
  return { name: search_metric, direction, unit };
}

/** Collects the description of a study that its summary and report show. */
export function setupOf({ config, studyInputs, calibration, evaluation, description }: PreflightResult): Setup {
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
    ...(ranksWithinBudget(config) && { budgeted: true }),
    samples: { calibration: calibration?.samples ?? 0, evaluation: evaluation?.samples ?? 0 },
    machine: description.machine,
  };
}
