// Metrics that read the model's first output as classes: top-k accuracy, and agreement with the float model and
// divergence from it.

import { InputError } from "../../util/errors.js";
import { mean } from "../../util/math.js";
import { type Metric, meanOf, type OutputPair, onFirstOutput } from "./metric.js";
import { divergence } from "./softmax.js";

/** The score of class c at position p is at `p * positionStride + c * classStride`. */
interface ClassLayout {
  positions: number;
  classes: number;
  positionStride: number;
  classStride: number;
}

/** Classes are the last axis, except in maps [classes, height, width]. `labelCount` decides if it is known. */
function layoutOf({ dims, exact }: OutputPair, labelCount?: number): ClassLayout | undefined {
  const sizes = dims.filter((size) => size > 1);
  const [first, last] = [sizes[0] ?? 1, sizes.at(-1) ?? 1];
  const mapSize = exact.length / first;
  const classesFirst = { positions: mapSize, classes: first, positionStride: 1, classStride: mapSize };
  const classesLast = { positions: exact.length / last, classes: last, positionStride: last, classStride: 1 };
  const layouts = sizes.length > 2 ? [classesFirst, classesLast] : [classesLast, classesFirst];
  return layouts.find(({ positions, classes }) => classes > 1 && positions === (labelCount ?? positions));
}

function topClass(
  scores: Float32Array,
  position: number,
  { classes, positionStride, classStride }: ClassLayout,
): number {
  const start = position * positionStride;
  let top = 0;
  let highest = scores[start];
  for (let index = 1; index < classes; index++) {
    const score = scores[start + index * classStride];
    if (score > highest) {
      top = index;
      highest = score;
    }
  }
  return top;
}

/** The number of classes that score higher than the label's. As in an argmax, a tie goes to the lower index. */
function rankOf(scores: Float32Array, position: number, label: number, layout: ClassLayout): number {
  const scoreOf = (index: number): number => scores[position * layout.positionStride + index * layout.classStride];
  const own = scoreOf(label);
  let rank = 0;
  for (let index = 0; index < layout.classes; index++) {
    if (scoreOf(index) > own || (scoreOf(index) === own && index < label)) rank++;
  }
  return rank;
}

/** The decision threshold if the output is binary (one score, or one for each pixel), and otherwise undefined. */
function binaryThreshold({ dims, exact, discrete, threshold }: OutputPair): number | undefined {
  const isMap = dims.length > 2 && (dims[0] === 1 || dims.at(-1) === 1) && dims.filter((size) => size > 1).length > 1;
  return !discrete && (exact.length === 1 || isMap) ? threshold : undefined;
}

function hitRate(pair: OutputPair, labels: Float64Array, counted: number[], k: number): number {
  if (pair.discrete && k === 1 && pair.actual.length === labels.length) {
    return mean(counted.map((position) => Number(pair.actual[position] === labels[position])));
  }
  const threshold = k === 1 && pair.actual.length === labels.length ? binaryThreshold(pair) : undefined;
  if (threshold !== undefined && counted.every((position) => labels[position] === 0 || labels[position] === 1)) {
    return mean(counted.map((position) => Number(Number(pair.actual[position] > threshold) === labels[position])));
  }
  const layout = layoutOf(pair, labels.length);
  if (!layout) {
    throw new InputError(
      `a sample has ${labels.length} label(s), but the model's first output, [${pair.dims.join(", ")}] a sample, is ` +
        "not a row of class scores for each. Choose another search_metric, or write a search_evaluator.",
    );
  }
  const stray = counted.find((position) => !Number.isInteger(labels[position]) || labels[position] >= layout.classes);
  if (stray !== undefined) {
    throw new InputError(
      `the label ${labels[stray]} is not one of the model's classes, 0 to ${layout.classes - 1}. Number them from 0.`,
    );
  }
  return mean(counted.map((position) => Number(rankOf(pair.actual, position, labels[position], layout) < k)));
}

/** How often the label is among the `k` highest scores. The second term is 1 if the sample has a label. */
export function topAccuracy(k: number): Metric {
  return {
    direction: "maximize",
    needsLabels: true,
    readsClasses: true,
    terms([first], given = new Float64Array()) {
      const { unpadded } = first;
      const labels =
        unpadded?.length === given.length ? Float64Array.from(unpadded.positions, (at) => given[at]) : given;
      // As in PyTorch, a negative label marks a position that does not count.
      const counted = [...labels.keys()].filter((position) => labels[position] >= 0);
      return counted.length > 0 ? [hitRate(first, labels, counted, k), 1] : [0, 0];
    },
    value([hits, counted]) {
      if (counted > 0) return hits / counted;
      throw new InputError("every label is negative, which stands for none. Number the classes from 0.");
    },
    flawless: ([, counted]) => [counted, counted],
  };
}

const firstOutputAgreement = meanOf("maximize", 1, (pair) => {
  const { exact, actual } = pair;
  if (pair.discrete) return mean(Array.from(exact, (value, at) => Number(value === actual[at])));
  const threshold = binaryThreshold(pair);
  // Without labels, a single logit can't be told from a regression output, whose sign means nothing.
  if (threshold !== undefined && (threshold > 0 || exact.length > 1)) {
    return mean(Array.from(exact, (value, at) => Number(value > threshold === actual[at] > threshold)));
  }
  const layout = layoutOf(pair);
  if (!layout) {
    throw new InputError("agreement compares top classes, but the model's first output is one number. Use L2 or sqnr.");
  }
  const agrees = (_: unknown, at: number): number =>
    Number(topClass(exact, at, layout) === topClass(actual, at, layout));
  return mean(Array.from({ length: layout.positions }, agrees));
});

export const agreement: Metric = { ...onFirstOutput(firstOutputAgreement), readsClasses: true, error: undefined };

/** A quantized probability is often exactly 0, which would make the divergence infinite. */
const SMALLEST_PROBABILITY = 1e-12;

const firstOutputDivergence = meanOf("minimize", 0, (pair) => {
  if (pair.discrete)
    throw new InputError("kl compares class scores, but the model's first output is integers. Use agreement.");
  const probabilities = pair.threshold === 0.5;
  const logOf = (value: number): number => Math.log(Math.max(value, SMALLEST_PROBABILITY));
  const layout = binaryThreshold(pair) === undefined ? layoutOf(pair) : undefined;
  const logitsAt = (scores: Float32Array, position: number): Float32Array => {
    if (!layout)
      return Float32Array.from(
        probabilities ? [1 - scores[position], scores[position]].map(logOf) : [0, scores[position]],
      );
    const { classes, positionStride, classStride } = layout;
    const start = position * positionStride;
    const row =
      classStride === 1
        ? scores.subarray(start, start + classes)
        : Float32Array.from({ length: classes }, (_, index) => scores[start + index * classStride]);
    return probabilities ? row.map(logOf) : row;
  };
  const length = layout?.positions ?? pair.exact.length;
  return mean(Array.from({ length }, (_, at) => divergence(logitsAt(pair.exact, at), logitsAt(pair.actual, at))));
});

/** The Kullback–Leibler divergence from the float model's class probabilities, averaged over positions and samples. */
export const klDivergence: Metric = { ...onFirstOutput(firstOutputDivergence), readsClasses: true };
