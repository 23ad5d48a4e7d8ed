import { type Batch, type Dataset, finishWith } from "../data/core/dataset.js";
import type { Tensors } from "../runtime/session.js";
import type { Control } from "../util/control.js";
import type { Metric } from "./metrics/metric.js";
import { METRICS, type MetricName } from "./metrics/metrics.js";
import { labelsOf, pairsOf } from "./output-pairs.js";
import { columnMeans, type Incumbent, Pruner } from "./pruner.js";
import type { Reference } from "./reference.js";

export interface ScoreJob {
  /** The model's outputs on a batch, given the float model's. */
  run(batch: Batch, exact: Tensors): Promise<Tensors>;
  data: Dataset;
  reference: Reference;
  /** The first is the one that a rival competes on. */
  metrics: readonly MetricName[];
  incumbent?: Incumbent;
  control: Control;
}

export interface Score {
  /** By metric. If `pruned`, only the first metric is there, as an estimate. */
  values: Partial<Record<MetricName, number>>;
  /** By metric, each sample's terms: [samples, width]. */
  terms: Partial<Record<MetricName, Float64Array>>;
  samples: number;
  pruned: boolean;
}

export async function score({ run, data, reference, metrics, incumbent, control }: ScoreJob): Promise<Score> {
  const table: Metric[] = metrics.map((name) => METRICS[name]);
  const terms = table.map((): number[] => []);
  const race = incumbent && new Pruner(table[0], incumbent, data.samples);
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
      race?.add(each[0]);
    });
    samples += batch.size;
    finishWith(batch);
    if (race?.shouldPrune()) return { values: { [metrics[0]]: race.estimate() }, terms: {}, samples, pruned: true };
  }
  const valueAt = (at: number): number => table[at].value(columnMeans(terms[at], terms[at].length / samples));
  return {
    values: Object.fromEntries(metrics.map((name, at) => [name, valueAt(at)])),
    terms: Object.fromEntries(metrics.map((name, at) => [name, Float64Array.from(terms[at])])),
    samples,
    pruned: false,
  };
}
