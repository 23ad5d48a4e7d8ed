import { Cancelled, InputError, isDiskError, messageOf } from "../../common/errors.js";
import type { JsonObject } from "../../common/json.js";
import type { Metric } from "../../evaluate/metrics/metric.js";
import { METRICS, type MetricName } from "../../evaluate/metrics/metrics.js";
import type { Config } from "../config/config.js";
import type { Search } from "../context.js";
import { checkEvaluator } from "../evaluators/identity.js";
import type { Reporter } from "../events.js";
import type { Description } from "../trial/describe.js";
import type { Pool } from "../trial/pool.js";
import { checkWarmStart } from "../warm-start/warm-start.js";
import { type Gathered, gatherMaterials } from "./materials.js";

/*
 * Everything that can be found wrong with a study before trial 0, short of scoring the float model.
 */

export interface Checked extends Gathered {
  description: Description;
  job: Search["job"];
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
export function blameInputs(error: unknown, config: Config): unknown {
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
): Promise<Checked> {
  const { search_evaluator: evaluator, place } = config;
  if (evaluator) checkEvaluator(evaluator, place("search_evaluator"));
  checkWarmStart(config);
  const gathered = await gatherMaterials(config, pool.site.scratch, reporter, signal);
  const { materials, calibration, evaluation } = gathered;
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
    pool.run(materials, "runFloat", null, { signal }).catch(() => {});
  }
  const description = await pool
    .run(materials, "describe", configurationsWithRules(config), { signal })
    .catch((error) => {
      throw blameInputs(error, config);
    });
  for (const warning of description.warnings) reporter.warn(warning);
  if (description.layers === 0)
    reporter.warn("The model has no Conv, Gemm or MatMul layer, so there is little to quantize.");
  const timed = config.objectives.includes("latency") || config.optimize === "latency";
  const job = { metrics, evaluator: evaluator !== undefined, timed, timeoutSeconds: config.trial_timeout };
  return { ...gathered, description, job };
}
