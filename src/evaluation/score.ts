import { type Batch, type Dataset, releaseBatch } from "../data/core/dataset.js";
import type { Tensors } from "../runtime/session.js";
import type { Control } from "../util/control.js";
import { InputError } from "../util/errors.js";
import type { Metric, OutputPair } from "./metrics/metric.js";
import { METRICS, type MetricName } from "./metrics/metrics.js";
import { labelsOf, pairsOf } from "./output-pairs.js";
import { columnMeans, type Incumbent, Pruner } from "./pruner.js";
import type { Reference } from "./reference.js";

export interface ScoreJob {
  /** Returns the model's outputs on a batch. `exact` holds the float model's outputs on it. */
  run(batch: Batch, exact: Tensors): Promise<Tensors>;
  data: Dataset;
  reference: Reference;
  /** The metrics to compute. The first one is compared with the incumbent's for pruning. */
  metrics: readonly MetricName[];
  incumbent?: Incumbent;
  /** How many samples to score, from the start. The default is all. */
  samples?: number;
  control: Control;
}

export interface Score {
  /** Each metric's value, except for an accuracy that the labels don't allow. A pruned trial has only the first metric, as an estimate. */
  values: Partial<Record<MetricName, number>>;
  /** Each metric's terms for every sample: [samples, width]. */
  terms: Partial<Record<MetricName, Float64Array>>;
  samples: number;
  pruned: boolean;
}

/** One metric's terms for the samples so far. An `optional` metric is dropped if it does not suit the data. */
class Tally {
  readonly metric: Metric;
  readonly terms: number[] = [];
  private dropped = false;

  constructor(
    readonly name: MetricName,
    private readonly optional: boolean,
  ) {
    this.metric = METRICS[name];
  }

  add(pairs: OutputPair[], labels?: Float64Array): number[] {
    const terms = this.attempt(() => this.metric.terms(pairs, labels)) ?? [];
    this.terms.push(...terms);
    return terms;
  }

  value(samples: number): number | undefined {
    return this.attempt(() => this.metric.value(columnMeans(this.terms, this.terms.length / samples)));
  }

  private attempt<Result>(compute: () => Result): Result | undefined {
    try {
      return this.dropped ? undefined : compute();
    } catch (error) {
      if (!(this.optional && error instanceof InputError)) throw error;
      this.dropped = true;
      return undefined;
    }
  }
}

/** About how many batches hold the first `samples` samples. */
export function batchesFor(data: Dataset, samples = Infinity): number {
  return Math.min(data.batchCount, Math.ceil((samples / data.samples) * data.batchCount));
}

/** Scores a model against the float reference, batch by batch. Stops early if it can't beat the incumbent. */
export async function score(job: ScoreJob): Promise<Score> {
  const { run, data, reference, metrics, incumbent, control } = job;
  const tallies = metrics.map((name, at) => new Tally(name, at > 0 && name === "accuracy"));
  const hints = await reference.hints(
    control,
    tallies.some(({ metric }) => metric.readsClasses),
  );
  const total = Math.min(data.samples, job.samples ?? Infinity);
  let pruner: Pruner | undefined;
  let samples = 0;
  for (let index = 0; samples < total; index++) {
    control.check();
    const exact = await reference.outputs(index, control);
    control.progress("evaluating", index, batchesFor(data, total));
    const batch = data.batch(index);
    const pairs = pairsOf(exact, await run(batch, exact), batch, hints);
    for (let row = 0; row < batch.size && samples < total; row++, samples++) {
      const [terms] = tallies.map((tally) => tally.add(pairs[row], labelsOf(batch, row)));
      // The incumbent may have been scored on more samples than this trial, but one with fewer is no basis for a test.
      if (samples === 0 && incumbent && incumbent.terms.length >= total * terms.length) {
        const shared = incumbent.terms.subarray(0, total * terms.length);
        pruner = new Pruner(tallies[0].metric, { ...incumbent, terms: shared }, total);
      }
      pruner?.add(terms);
    }
    releaseBatch(batch);
    if (pruner?.shouldPrune()) return { values: { [metrics[0]]: pruner.estimate() }, terms: {}, samples, pruned: true };
  }
  const result: Score = { values: {}, terms: {}, samples, pruned: false };
  for (const tally of tallies) {
    const value = tally.value(samples);
    if (value === undefined) continue;
    result.values[tally.name] = value;
    result.terms[tally.name] = Float64Array.from(tally.terms);
  }
  return result;
}
