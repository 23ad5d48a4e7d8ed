import { messageOf } from "../../common/errors.js";
import type { Batch } from "../../data/dataset.js";
import type { OutputPair } from "../../evaluate/metrics/metric.js";
import { METRICS } from "../../evaluate/metrics/metrics.js";
import { asFloats, labelsOf, pairsOf } from "../../evaluate/pairs.js";
import { areProbabilities } from "../../evaluate/reference.js";
import type { Tensor } from "../../onnx/tensor.js";

export interface ClassesResult {
  /** How often the first output's top class is the same. Null if it holds no classes. */
  agreement: number | null;
  /** Null without labels. */
  accuracy: { a: number; b: number } | null;
}

/** Sums of the metrics' terms. Each is dropped once the output makes no sense for it. */
interface Tally {
  agreement: number | null;
  accuracy: { a: number; b: number; counted: number } | null;
}

/** Agreement and accuracy of two models' first outputs. */
export class Classes {
  private samples = 0;
  /** A lone score means yes above 0.5 or above 0, and only all the data tells which: both are counted until then. */
  private readonly tallies = new Map<number, Tally>();

  constructor(
    labelled: boolean,
    private readonly sampleAxes: readonly number[] | undefined,
    private readonly warn: (message: string) => void,
  ) {
    for (const threshold of [0.5, 0]) {
      this.tallies.set(threshold, { agreement: 0, accuracy: labelled ? { a: 0, b: 0, counted: 0 } : null });
    }
  }

  add(left: Tensor, right: Tensor, batch: Batch): void {
    if (!areProbabilities(asFloats(left))) this.tallies.delete(0.5);
    this.samples += batch.size;
    for (const [threshold, tally] of this.tallies) {
      const hints = { axes: { y: this.sampleAxes }, threshold };
      const against = (exact: Tensor, actual: Tensor): OutputPair[][] =>
        pairsOf({ y: exact }, { y: actual }, batch, hints);
      let forward: OutputPair[][] | undefined;
      try {
        if (tally.agreement !== null) {
          forward = against(left, right);
          for (const pairs of forward) tally.agreement += METRICS.agreement.terms(pairs)[0];
        }
      } catch {
        tally.agreement = null;
      }
      try {
        if (tally.accuracy) addHits(tally.accuracy, against(right, left), forward ?? against(left, right), batch);
      } catch (error) {
        tally.accuracy = null;
        if (threshold === 0) this.warn(`Accuracy is left out: ${messageOf(error).split(". ")[0]}.`);
      }
    }
  }

  result(): ClassesResult {
    const [{ agreement, accuracy }] = this.tallies.values();
    return {
      agreement: agreement === null || this.samples === 0 ? null : agreement / this.samples,
      accuracy: accuracy?.counted ? { a: accuracy.a / accuracy.counted, b: accuracy.b / accuracy.counted } : null,
    };
  }
}

/** `a` and `b` are [samples][outputs], with that model's values as the actual ones. */
function addHits(sums: NonNullable<Tally["accuracy"]>, a: OutputPair[][], b: OutputPair[][], batch: Batch): void {
  for (let row = 0; row < batch.size; row++) {
    const labels = labelsOf(batch, row);
    const [hits, counted] = METRICS.accuracy.terms(a[row], labels);
    sums.a += hits;
    sums.b += METRICS.accuracy.terms(b[row], labels)[0];
    sums.counted += counted;
  }
}
