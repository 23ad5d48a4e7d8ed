import { mean } from "../../util/math.js";

/** One output of one sample, from the float model (`exact`) and from the quantized one (`actual`). */
export class OutputPair {
  private sums?: { signal: number; noise: number };

  constructor(
    readonly exact: Float32Array,
    readonly actual: Float32Array,
    /** The sample's shape, without the batch axis. */
    readonly dims: readonly number[],
    /** Whether the output has an integer type, and so holds the classes themselves rather than their scores. */
    readonly discrete: boolean,
    /** A binary score above this means yes: 0.5 for probabilities, 0 for logits. Absent if that is not known. */
    readonly threshold?: number,
    /** If padding was left out: the positions that remain, and the length of the padded sequence. */
    readonly unpadded?: { positions: Int32Array; length: number },
  ) {}

  /** The signal energy Σ exact², and the noise energy Σ (actual − exact)². */
  get energy(): { signal: number; noise: number } {
    if (this.sums) return this.sums;
    const { exact, actual } = this;
    let signal = 0;
    let noise = 0;
    for (let at = 0; at < exact.length; at++) {
      const value = exact[at];
      const error = actual[at] - value;
      signal += value * value;
      noise += error * error;
    }
    this.sums = { signal, noise };
    return this.sums;
  }
}

/** A metric is a function of the means of a few terms per sample, so it never depends on how samples are batched. */
export interface Metric {
  direction: "minimize" | "maximize";
  needsLabels?: true;
  /** Set if the metric depends on whether the first output holds logits or probabilities. */
  readsClasses?: true;
  /** Set if the metric is given the next tokens' log-probabilities in place of the outputs. */
  nextTokens?: true;
  /** Set if the float model, compared with itself, would score infinity. */
  unbounded?: true;
  unit?: string;
  terms(outputs: readonly OutputPair[], labels?: Float64Array): number[];
  value(means: readonly number[]): number;
  /** The best mean terms that any model could reach on samples where one model has `terms`. Absent if unlimited. */
  flawless?(terms: readonly number[]): number[];
  /** A sample's error, which is 0 at best, if the metric ranks models as the mean of this error does. */
  error?(terms: readonly number[]): number | undefined;
}

/** Makes a metric that averages `score` over samples and outputs. `limit` is the best possible score. */
export function meanOf(direction: Metric["direction"], limit: number, score: (pair: OutputPair) => number): Metric {
  return {
    direction,
    terms: (outputs) => [mean(outputs.map(score))],
    value: ([average]) => average,
    flawless: () => [limit],
    error: ([term]) => Math.max(0, gain(limit, term, direction)),
  };
}

export function onFirstOutput(metric: Metric): Metric {
  return { ...metric, terms: ([first], labels) => metric.terms([first], labels) };
}

/** How much better score `a` is than score `b`. The result is negative if `a` is worse. */
export function gain(a: number, b: number, direction: Metric["direction"]): number {
  return direction === "maximize" ? a - b : b - a;
}
