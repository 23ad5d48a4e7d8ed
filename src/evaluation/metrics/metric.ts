import { mean } from "../../util/math.js";

/** One output of one sample, from the float model and from the quantized one. */
export class OutputPair {
  private sums?: { signal: number; noise: number };

  constructor(
    readonly exact: Float32Array,
    readonly actual: Float32Array,
    /** The sample's shape, without the batch axis. */
    readonly dims: readonly number[],
    /** The output is of an integer type: it holds the classes themselves rather than their scores. */
    readonly discrete: boolean,
    /** Above this, a lone score means yes: 0.5 for probabilities, 0 for logits. Absent where that is not known. */
    readonly threshold?: number,
  ) {}

  /** Σ exact² and Σ (actual − exact)². */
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
  /** The float model, compared with itself, scores infinity. */
  unbounded?: true;
  unit?: string;
  terms(outputs: readonly OutputPair[], labels?: Float64Array): number[];
  value(means: readonly number[]): number;
  /** The best terms that any model could have on samples where one has these, as means. Absent if there is no limit. */
  flawless?(terms: readonly number[]): number[];
}

/** The mean over samples and outputs of `score`, which can be no better than `limit`. */
export function meanOf(direction: Metric["direction"], limit: number, score: (pair: OutputPair) => number): Metric {
  return {
    direction,
    terms: (outputs) => [mean(outputs.map(score))],
    value: ([average]) => average,
    flawless: () => [limit],
  };
}

/** Positive when `a` is the better score. */
export function gain(a: number, b: number, direction: Metric["direction"]): number {
  return direction === "maximize" ? a - b : b - a;
}
