// Sensitivity analysis: measures the output noise of a model in which only some layers are quantized.

import type { Metric } from "../evaluation/metrics/metric.js";
import { METRICS, type MetricName } from "../evaluation/metrics/metrics.js";
import { hintsOf, labelsOf, type OutputHints, pairsOf } from "../evaluation/output-pairs.js";
import { columnMeans } from "../evaluation/pruner.js";
import type { Model } from "../onnx/graph.js";
import { parseParams } from "../quantization/config/scheme.js";
import { lowerModel } from "../quantization/lowering/lower.js";
import { type Tensors, withSession } from "../runtime/session.js";
import type { TrialContext } from "../trial/trial-context.js";
import type { Control } from "../util/control.js";
import { Cancelled, codeOf, isMachineFault, messageOf } from "../util/errors.js";
import type { JsonObject } from "../util/json.js";
import { decibels, mean } from "../util/math.js";
import { noiseTensorsOf, withExtraOutputs } from "./layer-graph.js";
import { roundedToNearest, type Variant, variantOf } from "./variants.js";

export interface ProbeJob {
  params: JsonObject;
  variants: Variant[];
  /** How many batches of the evaluation data to use. They come in a fixed random order. */
  batches: number;
  /** A metric to compute in addition to the SQNR. */
  metric?: MetricName;
}

export interface ProbeResult {
  /** The outputs' SQNR in dB. Both this and `value` are null if the variant gave NaN or could not be run. */
  sqnr: number | null;
  /** The value of the job's metric. */
  value: number | null;
  error?: string;
}

const meanTerms = (terms: number[][]) => columnMeans(terms.flat(), terms[0].length);

/** A worker task that runs each variant of a scheme on ONNX Runtime, and compares it with the float model. */
export async function probe(context: TrialContext, job: ProbeJob, control: Control): Promise<ProbeResult[]> {
  const params = parseParams(roundedToNearest(job.params));
  const { network } = await context.quantizer.plan(params, control);
  const measured = noiseTensorsOf(network);
  const batches = Array.from({ length: job.batches }, (_, index) => context.evaluation().batch(index));
  const runOn = (model: Model, use: (outputs: Tensors, index: number, hints: OutputHints) => void): Promise<void> =>
    withSession(
      withExtraOutputs(model, measured.tensors),
      { runtime: context.studyInputs.runtime },
      async (session) => {
        const numeric = session.outputs.filter(({ type }) => type && type !== "string").map(({ name }) => name);
        const { axes, selected } = hintsOf(session, withExtraOutputs(network.model, measured.tensors).graph);
        for (const [index, batch] of batches.entries()) {
          control.check();
          use(await session.run(batch.feeds, measured.outputs ? numeric : measured.tensors), index, { axes, selected });
        }
      },
    );
  const exact: Tensors[] = [];
  await runOn(network.model, (outputs) => exact.push(outputs));
  const metric: Metric | undefined = job.metric && measured.outputs ? METRICS[job.metric] : undefined;
  const hints =
    job.metric && metric && (await context.reference([job.metric]).hints(control, metric.readsClasses === true));

  const measure = async (variant: Variant): Promise<ProbeResult> => {
    const plan = await context.quantizer.plan(variantOf(network.graph, params, variant), control);
    const [noise, scores]: number[][][] = [[], []];
    await runOn(lowerModel(plan), (outputs, index, own) => {
      const batch = batches[index];
      for (const [row, pairs] of pairsOf(exact[index], outputs, batch, { ...hints, ...own }).entries()) {
        noise.push(METRICS.sqnr.terms(pairs.filter(({ discrete }) => !discrete)));
        if (metric) scores.push(metric.terms(pairs, labelsOf(batch, row)));
      }
    });
    return { sqnr: pooledDecibels(noise), value: metric ? metric.value(meanTerms(scores)) : null };
  };
  const readings: ProbeResult[] = [];
  for (const variant of job.variants) {
    control.progress("probing", readings.length, job.variants.length);
    const failed = (error: unknown): ProbeResult => {
      if (error instanceof Cancelled || isMachineFault(error) || codeOf(error) === "ENOENT") throw error;
      return { sqnr: null, value: null, error: messageOf(error) };
    };
    readings.push(await measure(variant).catch(failed));
  }
  return readings;
}

/**
 * Returns the SQNR in dB from the mean of the outputs' noise-to-signal ratios. Averaging decibels instead would let an
 * exact output, which the quantized layer does not reach, hide the damage to another output.
 */
function pooledDecibels(terms: number[][]): number {
  const means = meanTerms(terms);
  const ratios = means.flatMap((signal, at) => (at % 2 === 0 && signal > 0 ? [means[at + 1] / signal] : []));
  return decibels(1, ratios.length > 0 ? mean(ratios) : 0);
}
