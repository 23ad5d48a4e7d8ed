import { type Batch, type Dataset, releaseBatch } from "../data/core/dataset.js";
import type { Tensors } from "../runtime/session.js";
import type { Control } from "../util/control.js";
import type { Metric } from "./metrics/metric.js";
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
  control: Control;
}

export interface Score {
  /** Each metric's value. A pruned trial has only the first metric, as an estimate. */
  values: Partial<Record<MetricName, number>>;
  /** Each metric's terms for every sample: [samples, width]. */
  terms: Partial<Record<MetricName, Float64Array>>;
  samples: number;
  pruned: boolean;
}

/** Scores a model against the float reference, batch by batch. Stops early if it can't beat the incumbent. */
export async function score({ run, data, reference, metrics, incumbent, control }: ScoreJob): Promise<Score> {
  const table: Metric[] = metrics.map((name) => METRICS[name]);
  const terms = table.map((): number[] => []);
  const pruner = incumbent && new Pruner(table[0], incumbent, data.samples);
  let samples = 0;
  for (let index = 0; index < data.batchCount; index++) {
    control.check();
    control.progress("evaluating", index, data.batchCount);
    const batch = data.batch(index);
    const exact = reference.outputs(index);
    pairsOf(exact, await run(batch, exact), batch, reference.hints).forEach((pairs, row) => {
      const labels = labelsOf(batch, row);
      const each = table.map((metric) => metric.terms(pairs, labels));
      for (const [at, values] of each.entries()) terms[at].push(...values);
      pruner?.add(each[0]);
    });
    samples += batch.size;
    releaseBatch(batch);
    if (pruner?.shouldPrune()) return { values: { [metrics[0]]: pruner.estimate() }, terms: {}, samples, pruned: true };
  }
  const valueAt = (at: number): number => table[at].value(columnMeans(terms[at], terms[at].length / samples));
  return {
    values: Object.fromEntries(metrics.map((name, at) => [name, valueAt(at)])),
    terms: Object.fromEntries(metrics.map((name, at) => [name, Float64Array.from(terms[at])])),
    samples,
    pruned: false,
  };
}
