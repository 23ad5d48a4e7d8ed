import type { Config } from "../config/config.js";
import { DEFAULT_RECIPE } from "../config/recipe.js";
import { isUnbounded, type MetricName, readsNextTokens } from "../evaluation/metrics/metrics.js";
import { Reporter, type RunOptions } from "../execution/events.js";
import { LocalRunner } from "../execution/local/local-runner.js";
import { Workspace } from "../execution/local/pool.js";
import { parseParams } from "../quantization/config/scheme.js";
import type { MetricInfo } from "../search/results/notes.js";
import { labelProblem } from "../search/setup/label-check.js";
import { asInputError, type PreflightResult, preflight, setupOf } from "../search/setup/preflight.js";
import { withoutMixedPrecision } from "../search/strategies/budget/mixed-precision.js";
import { type ProbeContext, probeSampleCount, runProbes } from "../search/strategies/probing.js";
import type { LayerStatistics } from "../sensitivity/layer-statistics.js";
import type { Outline } from "../sensitivity/outline.js";
import type { ProbeResult } from "../sensitivity/probe.js";
import { oneSided, quantizesOwnInputs, type Variant } from "../sensitivity/variants.js";
import { scoresOf } from "../trial/job.js";
import { InputError } from "../util/errors.js";
import type { JsonObject } from "../util/json.js";

export interface AnalyzedLayer extends LayerStatistics {
  /** The rank by sensitivity, 1 being the most sensitive. It is null, as are `only` and `except`, for a float layer. */
  rank: number | null;
  /** The model's scores with only this layer quantized. */
  only: ProbeResult | null;
  /** The model's scores with every layer but this one quantized. */
  except: ProbeResult | null;
}

export interface Analysis {
  model: string;
  /** The scheme that was analyzed. */
  params: JsonObject;
  metric: MetricInfo;
  /** The scores on all the evaluation data. `weights` or `activations` is absent if it can't be quantized alone. */
  whole: { samples: number; float: ProbeResult; weights?: ProbeResult; activations?: ProbeResult; both: ProbeResult };
  /** The baselines for the layers' scores, on the same samples and likewise with weights rounded to nearest. */
  subset: { samples: number; measured_at: "outputs" | "last layers"; float: ProbeResult; both: ProbeResult };
  /** Every layer, in the model's order. */
  layers: AnalyzedLayer[];
  warnings: string[];
}

export interface AnalysisRequest {
  /** The scheme to analyze. The default is the study's first configuration. */
  params?: JsonObject;
  /** The file that `params` came from, for error messages. */
  source?: string;
  /** How many samples to rank the layers on. The default is up to 128, and fewer for a large model. */
  samples?: number;
}

function defaultScheme(config: Pick<Config, "spaceGiven" | "first_trials" | "space">): JsonObject {
  return config.spaceGiven ? (config.first_trials[0] ?? config.space.first()) : (DEFAULT_RECIPE.params as JsonObject);
}

/** Scores the whole model by running ordinary trials, so the user's evaluator and any finetuning apply. */
async function scoreWhole(
  evaluator: Config["search_evaluator"],
  context: ProbeContext,
  { job, evaluation, classCount }: PreflightResult,
  params: JsonObject,
  { layers, watchesOutputs }: Outline,
): Promise<Analysis["whole"]> {
  const runner = new LocalRunner(context.pool, context.studyInputs, evaluator);
  const noise: MetricName = readsNextTokens(job.metrics) ? "logprob_sqnr" : "sqnr";
  const metrics = [...new Set([...job.metrics.slice(0, 1), ...(watchesOutputs ? [noise] : [])])];
  const read = async (scheme: JsonObject | null): Promise<ProbeResult> => {
    const trial = { ...job, metrics, timed: false, params: scheme };
    const result = await runner.run(trial, { signal: context.signal });
    const labels = { studyInputs: context.studyInputs, classCount, labelDoubt: evaluation?.labelDoubt };
    const problem = scheme === null && !job.evaluator && labelProblem(result.score, labels);
    if (problem) throw new InputError(`${problem} To analyze without labels, use the metric agreement.`);
    const { value = null } = scoresOf(trial, result);
    const infinite = scheme === null && !job.evaluator && isUnbounded(metrics[0]);
    return { value: infinite ? null : value, sqnr: scheme && (result.score.values[noise] ?? null) };
  };
  const hasWeights = layers.some(({ weight }) => weight);
  const hasActivations = layers.some(({ activation }) => activation);
  // A kernel that quantizes its own input can't do so without quantized weights, so only the weights are scored alone.
  const ownInputs = quantizesOwnInputs(parseParams(params));
  const scoreSide = (name: "weight" | "activation"): Promise<ProbeResult> | undefined =>
    hasWeights && (ownInputs ? name === "weight" : hasActivations)
      ? read(oneSided(parseParams(params), name) as JsonObject)
      : undefined;
  const trials = [read(null), read(params), scoreSide("weight"), scoreSide("activation")] as const;
  const [float, both, weights, activations] = await Promise.all(trials);
  return {
    samples: evaluation?.samples ?? 0,
    float,
    ...(hasWeights && { weights: weights ?? both }),
    ...(hasActivations && !ownInputs && { activations: activations ?? both }),
    both,
  };
}

/** Ranks the layers by scoring the model with each one quantized alone, and with each one left float. */
async function rankLayers(
  context: ProbeContext,
  { job, evaluation }: PreflightResult,
  { params, samples: wanted }: Required<Pick<AnalysisRequest, "params">> & AnalysisRequest,
  outline: Outline,
): Promise<Pick<Analysis, "subset" | "layers">> {
  const { pool, studyInputs, reporter, signal } = context;
  const names = outline.layers.filter(({ weight, activation }) => weight || activation).map(({ name }) => name);
  const variants: Variant[] = [{ only: null }, {}, ...names.flatMap((name) => [{ only: name }, { except: name }])];
  const available = evaluation?.samples ?? 0;
  const batches = Math.ceil(
    Math.min(available, wanted ?? probeSampleCount(outline, variants.length)) / studyInputs.batchSize,
  );
  const samples = Math.min(available, batches * studyInputs.batchSize);
  reporter.note(`Ranking ${names.length} of ${outline.layers.length} layers on ${samples} samples.`);
  const metric = job.evaluator || job.metrics[0] === "sqnr" ? undefined : job.metrics[0];
  const [float, both, ...readings] = await runProbes(context, { params, variants, batches, metric });
  const statistics = await pool.run(studyInputs, "layerStatistics", { params, batches }, { signal });
  const probed = new Map(names.map((name, at) => [name, { only: readings[2 * at], except: readings[2 * at + 1] }]));
  const sqnrOf = (name: string): number => probed.get(name)?.only.sqnr ?? -Number.MAX_VALUE;
  const order = names.toSorted((a, b) => sqnrOf(a) - sqnrOf(b));
  for (const [name, { only }] of probed) if (only.error) reporter.warn(`With only "${name}" quantized, ${only.error}`);
  return {
    subset: {
      samples,
      measured_at: outline.watchesOutputs ? "outputs" : "last layers",
      float: { sqnr: null, value: metric && isUnbounded(metric) ? null : float.value },
      both,
    },
    layers: statistics.map((layer) => ({
      ...layer,
      rank: order.indexOf(layer.name) + 1 || null,
      ...(probed.get(layer.name) ?? { only: null, except: null }),
    })),
  };
}

/** Finds where a scheme loses accuracy: in weights or activations, and in which layers. It stores no study. */
export async function analyze(config: Config, request: AnalysisRequest, options: RunOptions): Promise<Analysis> {
  const { signal, onProgress } = options;
  const reporter = new Reporter(onProgress);
  const workspace = new Workspace({ folder: config.temp_dir, jobs: config.n_jobs, threads: config.threads });
  try {
    const { pool } = workspace;
    const params = request.params ?? withoutMixedPrecision(defaultScheme(config));
    const place: Config["place"] = (...path) => (path[0] === "search_space" && request.source) || config.place(...path);
    const study = { ...config, place, first_trials: [params], warm_start: undefined };
    const checked = await preflight(study, pool, reporter, signal);
    const context = { pool, studyInputs: checked.studyInputs, reporter, signal };
    const outline = await pool.run(checked.studyInputs, "outline", params, { signal }).catch((error: unknown) => {
      throw asInputError(error, config);
    });
    if (!outline.layers.some(({ weight, activation }) => weight || activation)) {
      throw new InputError(
        `${config.model_input}: the scheme quantizes none of its layers, so there is nothing to analyze.`,
      );
    }
    reporter.note("Scoring the whole model, its weights alone and its activations alone.");
    const whole = await scoreWhole(config.search_evaluator, context, checked, params, outline);
    const ranked = await rankLayers(context, checked, { ...request, params }, outline);
    const { model, metric } = setupOf(checked);
    return { model, params, metric, whole, ...ranked, warnings: reporter.warnings };
  } finally {
    await workspace.close();
  }
}
