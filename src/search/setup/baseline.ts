import type { Metric } from "../../evaluation/metrics/metric.js";
import { METRICS, type MetricName } from "../../evaluation/metrics/metrics.js";
import { scoresOf, type TrialResult } from "../../trial/job.js";
import { Cancelled, InputError, isDiskError, messageOf } from "../../util/errors.js";
import { showNumber } from "../../util/words.js";
import { type Measures, readNote } from "../results/notes.js";
import { asInputError } from "./preflight.js";
import type { SearchContext } from "./search-context.js";

type Opening = Pick<
  SearchContext,
  "config" | "studyInputs" | "store" | "pool" | "runner" | "job" | "reporter" | "signal"
>;

/** Below this, the data is more likely to be fed wrongly than the model to be that bad. */
const SUSPECT_ACCURACY = 0.4;

function isFiniteForFloat(name: string): boolean {
  const metric: Metric = METRICS[name as MetricName];
  return !metric.unbounded;
}

/** Labels that don't fit the model only cost the accuracy column, unless the study ranks by them. */
async function scoreBuiltIn({
  config,
  studyInputs,
  pool,
  job,
  reporter,
  signal,
}: Opening): Promise<[MetricName[], TrialResult]> {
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

/** What only the runner can measure. It is slow, so a resumed study keeps its first answer. */
async function measureOnRunner({ runner, job, reporter, signal }: Opening): Promise<TrialResult | undefined> {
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

/** Scores the float model just as trials are scored. */
export async function scoreFloat(
  opening: Opening,
  sizeBytes: number,
): Promise<Pick<SearchContext, "float" | "floatTerms" | "job">> {
  const [metrics, { score }] = await scoreBuiltIn(opening);
  const job = { ...opening.job, metrics };
  if ((score.values.accuracy ?? 1) < SUSPECT_ACCURACY) {
    const accuracy = showNumber(score.values.accuracy as number);
    opening.reporter.warn(`The float model's own accuracy is only ${accuracy}. Check preprocess and the labels.`);
  }
  const stored = readNote(opening.store, "float");
  if (stored && (stored.value !== null || !job.evaluator)) return { float: stored, floatTerms: score.terms, job };
  const measured = await measureOnRunner(opening);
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
