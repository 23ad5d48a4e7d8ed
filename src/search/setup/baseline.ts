import type { Metric } from "../../evaluation/metrics/metric.js";
import { METRICS, type MetricName } from "../../evaluation/metrics/metrics.js";
import { scoresOf, type TrialResult } from "../../trial/job.js";
import { Cancelled, InputError, isDiskError, messageOf } from "../../util/errors.js";
import { showNumber } from "../../util/words.js";
import { type Measures, readNote } from "../results/notes.js";
import { asInputError, type ModelLocator } from "./preflight.js";
import type { ContextWith, SearchContext } from "./search-context.js";

type BaselineContext = ContextWith<
  "studyInputs" | "store" | "pool" | "runner" | "job" | "reporter" | "signal",
  ModelLocator
>;
type Baseline = Pick<SearchContext, "float" | "floatTerms" | "job">;

/** A float accuracy below this more likely means wrong preprocessing or labels than a bad model. */
const SUSPECT_ACCURACY = 0.4;

const isFiniteForFloat = (name: string): boolean => !(METRICS[name as MetricName] as Metric).unbounded;

/** Computes the built-in metrics. If the labels don't fit, accuracy is dropped, unless the study ranks by it. */
async function scoreBuiltIn(context: BaselineContext): Promise<[MetricName[], TrialResult]> {
  const { config, studyInputs, pool, job, reporter, signal } = context;
  const attempt = async (metrics: MetricName[]): Promise<[MetricName[], TrialResult]> => [
    metrics,
    await pool.run(studyInputs, "trial", { params: null, metrics, evaluator: false, timed: false }, { signal }),
  ];
  try {
    return await attempt(job.metrics).catch(async (error: unknown) => {
      if (!(error instanceof InputError) || job.metrics.indexOf("accuracy") < 1) throw error;
      const scored = await attempt(job.metrics.filter((name) => name !== "accuracy"));
      reporter.warn(`Accuracy is not shown: ${error.message}`);
      return scored;
    });
  } catch (error) {
    throw asInputError(error, config);
  }
}

/** Runs the user's evaluator on the float model and times it. Both are slow, so a resumed study skips this. */
async function measureOnRunner({ runner, job, reporter, signal }: BaselineContext): Promise<TrialResult | undefined> {
  const run = (evaluator: boolean): Promise<TrialResult> | undefined =>
    evaluator || job.timed ? runner.run({ ...job, params: null, metrics: [], evaluator }, { signal }) : undefined;
  try {
    return await run(job.evaluator);
  } catch (error) {
    if (error instanceof Cancelled || error instanceof InputError || isDiskError(error) || !job.evaluator) throw error;
    reporter.warn(`The float model has no score: ${messageOf(error)}`);
    return run(false);
  }
}

/** Scores the float model the way trials are scored. The returned `job` lacks any metric that had to be dropped. */
export async function scoreFloat(context: BaselineContext, sizeBytes: number): Promise<Baseline> {
  const [metrics, { score }] = await scoreBuiltIn(context);
  const job = { ...context.job, metrics };
  if ((score.values.accuracy ?? 1) < SUSPECT_ACCURACY) {
    const accuracy = showNumber(score.values.accuracy as number);
    context.reporter.warn(`The float model's own accuracy is only ${accuracy}. Check preprocess and the labels.`);
  }
  const stored = readNote(context.store, "float");
  if (stored && (stored.value !== null || !job.evaluator)) return { float: stored, floatTerms: score.terms, job };
  const measured = await measureOnRunner(context);
  const values = Object.fromEntries(Object.entries(score.values).filter(([name]) => isFiniteForFloat(name)));
  const scores = scoresOf(job, { score: { ...score, values }, evaluation: measured?.evaluation });
  const float: Measures = {
    value: scores.value ?? null,
    metrics: scores.metrics,
    size_bytes: sizeBytes,
    latency_ms: measured?.timing?.floatMs ?? null,
  };
  return { float, floatTerms: score.terms, job };
}
