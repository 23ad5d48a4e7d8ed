import { type Config, hasGoal } from "../../config/config.js";
import type { Evaluation } from "../../evaluation/evaluators/evaluator.js";
import type { Metric } from "../../evaluation/metrics/metric.js";
import { isUnbounded, METRICS, type MetricName } from "../../evaluation/metrics/metrics.js";
import type { Score } from "../../evaluation/score.js";
import { scoresOf, type TrialJob, type TrialResult } from "../../trial/job.js";
import { Cancelled, InputError, isMachineFault, messageOf } from "../../util/errors.js";
import { showNumber } from "../../util/words.js";
import { type Measures, readNote, writeNote } from "../results/notes.js";
import { labelProblem } from "./label-check.js";
import { asInputError, type ModelLocator } from "./preflight.js";
import type { ContextWith, SearchContext } from "./search-context.js";

type BaselineContext = ContextWith<
  "studyInputs" | "store" | "pool" | "runner" | "job" | "reporter" | "signal" | "classCount" | "labelDoubt",
  ModelLocator & Pick<Config, "max_drop" | "target_value">
>;
type Baseline = Pick<SearchContext, "float" | "floatTerms" | "job" | "finishFloat">;

/** A float accuracy below this more likely means wrong preprocessing or labels than a bad model. */
const SUSPECT_ACCURACY = 0.4;

export function ranksByLabels({ evaluator, metrics }: SearchContext["job"]): boolean {
  return !evaluator && (METRICS[metrics[0]] as Metric).needsLabels === true;
}

function scoreBuiltIn(context: BaselineContext, metrics: MetricName[], samples?: number): Promise<Score> {
  const { config, studyInputs, pool, signal } = context;
  const job = { params: null, metrics, samples, evaluator: false, timed: false };
  return pool.run(studyInputs, "trial", job, { signal }).then(
    ({ score }) => score,
    (error: unknown) => Promise.reject(asInputError(error, config)),
  );
}

/** Computes the built-in metrics on all samples, and checks that the labels fit the model. */
async function scoreAll(context: BaselineContext): Promise<Score> {
  const { job, reporter, studyInputs, pool, signal } = context;
  const score = await scoreBuiltIn(context, job.metrics);
  const { accuracy } = score.values;
  if (accuracy === undefined && job.metrics.includes("accuracy")) {
    // Scoring drops an accuracy that is only shown. Asked for alone, it gives the reason.
    const alone: TrialJob = { params: null, metrics: ["accuracy"], evaluator: false, timed: false };
    await pool.run(studyInputs, "trial", alone, { signal }).catch((error: unknown) => {
      if (!(error instanceof InputError)) throw error;
      reporter.warn(`Accuracy is not shown: ${error.message}`);
    });
  }
  checkLabels(context, score);
  return score;
}

/** Refuses to rank trials by labels that aren't the model's. A study that already has results only gets a warning. */
function checkLabels(context: BaselineContext, score: Score): void {
  const { job, store, reporter } = context;
  const problem = labelProblem(score, context);
  const { accuracy = 1 } = score.values;
  if (problem) {
    if (ranksByLabels(job) && !store.trials().some(({ state }) => state === "complete")) {
      throw new InputError(`${problem} To search without labels, use the metric agreement.`);
    }
    reporter.warn(problem);
  } else if (accuracy < SUSPECT_ACCURACY) {
    reporter.warn(`The float model's own accuracy is only ${showNumber(accuracy)}. Check preprocess and the labels.`);
  }
}

/** Runs the user's evaluator on the float model and times it. Both are slow, so a resumed study skips this. */
async function measureOnRunner({ runner, job, reporter, signal }: BaselineContext): Promise<TrialResult | undefined> {
  const run = (evaluator: boolean): Promise<TrialResult> | undefined =>
    evaluator || job.timed ? runner.run({ ...job, params: null, metrics: [], evaluator }, { signal }) : undefined;
  try {
    return await run(job.evaluator);
  } catch (error) {
    if (error instanceof Cancelled || error instanceof InputError || isMachineFault(error) || !job.evaluator)
      throw error;
    reporter.warn(`The float model has no score: ${messageOf(error)}`);
    return run(false);
  }
}

function floatScores(
  job: BaselineContext["job"],
  score: Score,
  evaluation?: Evaluation,
): Pick<Measures, "value" | "metrics"> {
  const values = Object.fromEntries(Object.entries(score.values).filter(([name]) => !isUnbounded(name as MetricName)));
  const { value = null, metrics } = scoresOf(job, { score: { ...score, values }, evaluation });
  return { value, metrics };
}

/** Scores the float model before any trial. The returned `job` lacks any metric that had to be dropped. */
async function scoreNow(context: BaselineContext, sizeBytes: number): Promise<Baseline> {
  const score = await scoreAll(context);
  const job = { ...context.job, metrics: context.job.metrics.filter((name) => name in score.values) };
  const done = { floatTerms: score.terms, job, finishFloat: async (): Promise<void> => {} };
  const stored = readNote(context.store, "float");
  if (stored && (stored.value !== null || !job.evaluator)) return { ...done, float: stored };
  const measured = await measureOnRunner(context);
  const costs = { size_bytes: sizeBytes, latency_ms: measured?.timing?.floatMs ?? null };
  return { ...done, float: { ...floatScores(job, score, measured?.evaluation), ...costs } };
}

/** Checks on one batch that the model runs and suits the metric, and leaves the scores to `finishFloat`. */
async function scoreLater(context: BaselineContext, sizeBytes: number): Promise<Baseline> {
  const { job, store, studyInputs } = context;
  await scoreBuiltIn(context, job.metrics.slice(0, 1), studyInputs.batchSize);
  const float: Measures = readNote(store, "float") ?? {
    value: null,
    metrics: {},
    size_bytes: sizeBytes,
    latency_ms: (await measureOnRunner(context))?.timing?.floatMs ?? null,
  };
  const finish = async (): Promise<void> => {
    try {
      Object.assign(float, floatScores(job, await scoreAll(context)));
      writeNote(store, "float", float);
    } catch (error) {
      if (!(error instanceof Cancelled)) throw error;
    }
  };
  let finished: Promise<void> | undefined;
  return { float, floatTerms: {}, job, finishFloat: () => (finished ??= finish()) };
}

/**
 * Scores the float model the way trials are scored. That takes a pass over all the data, so it waits until the first
 * trial has ended, unless a goal needs the score or all the labels must be checked.
 */
export function scoreFloat(context: BaselineContext, sizeBytes: number): Promise<Baseline> {
  const { config, job } = context;
  const needed = hasGoal(config) || job.evaluator || ranksByLabels(job);
  return (needed ? scoreNow : scoreLater)(context, sizeBytes);
}
