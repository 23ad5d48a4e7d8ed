import { describe, expect, it } from "vitest";
import type { Metric } from "../../src/evaluation/metrics/metric.js";
import { METRIC_NAMES, METRICS, type MetricName, readsNextTokens } from "../../src/evaluation/metrics/metrics.js";
import { pairsOf, sampleAxesOf } from "../../src/evaluation/output-pairs.js";
import { columnMeans } from "../../src/evaluation/pruner.js";
import type { Dimension } from "../../src/onnx/graph.js";
import { floatTensor, int64Tensor, type Tensor } from "../../src/onnx/tensor.js";
import { randomTensor } from "../support/models.js";

interface Outputs {
  exact: Tensor[];
  actual: Tensor[];
  labels?: number[];
  /** The samples in the batch, and its rows with padding. By default, the first axis. */
  size?: number;
  rows?: number;
  /** The first output's shape in the model, whose input is ["n0", "steps"]. */
  declared?: Dimension[];
}

function scoreOf(name: MetricName, ...batches: Outputs[]) {
  const metric: Metric = METRICS[name];
  const terms = batches.flatMap(({ exact, actual, labels = [], size = exact[0].dims[0], rows = size, declared }) => {
    const named = (tensors: Tensor[]) => Object.fromEntries(tensors.map((tensor, at) => [`y${at}`, tensor]));
    const each = labels.length / size;
    const axes = sampleAxesOf({
      inputs: [{ name: "x", shape: ["n0", "steps"] }],
      outputs: [{ name: "y0", shape: declared }],
    });
    return pairsOf(named(exact), named(actual), { feeds: {}, size, rows }, { axes }).map((pairs, row) =>
      metric.terms(pairs, Float64Array.from(labels.slice(row * each, (row + 1) * each))),
    );
  });
  return metric.value(columnMeans(terms.flat(), terms[0].length));
}

const matrix = (...rows: number[][]) => floatTensor(rows.flat(), [rows.length, rows[0].length]);

describe("worked examples", () => {
  // The errors are (3, -4, 0) and (0, 0, -1).
  const example = { exact: [matrix([0, 8, 6], [1, 2, 3])], actual: [matrix([3, 4, 6], [1, 2, 2])], labels: [2, 0] };
  const similarity = (meanX: number, meanY: number, variances: number, covariance: number, range: number) =>
    ((2 * meanX * meanY + (0.01 * range) ** 2) / (meanX ** 2 + meanY ** 2 + (0.01 * range) ** 2)) *
    ((2 * covariance + (0.03 * range) ** 2) / (variances + (0.03 * range) ** 2));

  it.each<[MetricName, number]>([
    ["L2", (5 + 1) / 2],
    ["L1", (7 + 1) / 2],
    ["cos", (68 / (10 * Math.sqrt(61)) + 11 / (Math.sqrt(14) * 3)) / 2],
    ["psnr", (10 * Math.log10(64 / (25 / 3)) + 10 * Math.log10(9 / (1 / 3))) / 2],
    ["ssim", (similarity(14 / 3, 13 / 3, 118 / 9, 22 / 9, 8) + similarity(2, 5 / 3, 8 / 9, 1 / 3, 2)) / 2],
    ["sqnr", 10 * Math.log10(114 / 26)],
    ["agreement", 0],
    ["accuracy", 0.5],
    ["top5", 1],
  ])("%s", (name, expected) => expect(scoreOf(name, example)).toBeCloseTo(expected, 9));

  it("sqnr averages the outputs in dB", () => {
    expect(
      scoreOf("sqnr", { exact: [matrix([10]), matrix([1000])], actual: [matrix([11]), matrix([1010])] }),
    ).toBeCloseTo(30);
  });

  it.each<MetricName>(["sqnr", "psnr"])("%s is not lifted by an output that came out exact", (name) => {
    const outputs = (score: number) => [matrix([score]), int64Tensor([3])];
    expect(scoreOf(name, { exact: outputs(10), actual: outputs(11) })).toBeCloseTo(20);
    expect(scoreOf(name, { exact: outputs(10), actual: outputs(10) })).toBe(200);
  });

  it("top5 counts the fifth class and not the sixth", () => {
    const scores = [matrix([7, 6, 5, 4, 3, 2, 1], [7, 6, 5, 4, 3, 2, 1])];
    expect(scoreOf("top5", { exact: scores, actual: scores, labels: [4, 5] })).toBe(0.5);
  });

  it("accuracy leaves out a sample without a label, and refuses data without any", () => {
    const scores = [matrix([0, 1], [0, 1], [0, 1], [0, 1])];
    const accuracyOn = (...labels: number[]) => scoreOf("accuracy", { exact: scores, actual: scores, labels });
    expect(accuracyOn(1, 0, -1, -1)).toBe(0.5);
    expect(() => accuracyOn(-1, -1, -1, -1)).toThrow(/every label is negative/);
  });

  it("accuracy takes a label per token, per pixel or per predicted class, and skips negative ones", () => {
    const same = (tensor: Tensor) => ({ exact: [tensor], actual: [tensor] });
    expect(scoreOf("accuracy", { ...same(floatTensor([0, 1, 1, 0, 0, 1], [1, 3, 2])), labels: [1, 1, -100] })).toBe(
      0.5,
    );
    expect(
      scoreOf("accuracy", { ...same(floatTensor([1, 1, 1, 0, 0, 0, 0, 1], [1, 2, 2, 2])), labels: [0, 0, 1, 1] }),
    ).toBe(0.75);
    expect(scoreOf("accuracy", { ...same(int64Tensor([3, 4])), labels: [3, 1] })).toBe(0.5);
  });

  it("a label that is no class is refused", () => {
    expect(() => scoreOf("accuracy", { ...example, labels: [3, 0] })).toThrow(
      /label 3 is not one of the model's classes/,
    );
  });

  it("NaN fails a trial, unless the float model gives it too", () => {
    expect(() => scoreOf("L2", { exact: [matrix([1, 2])], actual: [matrix([1, NaN])] })).toThrow(/"y0" holds NaN/);
    expect(scoreOf("L2", { exact: [matrix([1, -Infinity])], actual: [matrix([3, -Infinity])] })).toBe(2);
  });
});

describe.each(METRIC_NAMES.filter((name) => !readsNextTokens([name])))("%s", (name) => {
  const [STEPS, CLASSES] = [7, 11];
  const exact = randomTensor([12, STEPS, CLASSES], 1).data;
  const actual = randomTensor([12, STEPS, CLASSES], 2, 0.7).data.map((noise, at) => exact[at] + noise);
  const labels = Array.from({ length: 12 * STEPS }, (_, at) => at % CLASSES);
  const rowOf = (values: Float32Array, sample: number, step: number) => [
    ...values.slice((sample * STEPS + step) * CLASSES).slice(0, CLASSES),
  ];
  const steps = [...Array(STEPS).keys()];
  const LAYOUTS = {
    "samples first": (values: Float32Array, samples: number[]) =>
      floatTensor(
        samples.flatMap((sample) => steps.flatMap((step) => rowOf(values, sample, step))),
        [samples.length, STEPS, CLASSES],
      ),
    "steps first": (values: Float32Array, samples: number[]) =>
      floatTensor(
        steps.flatMap((step) => samples.flatMap((sample) => rowOf(values, sample, step))),
        [STEPS, samples.length, CLASSES],
      ),
    "samples and steps on one axis": (values: Float32Array, samples: number[]) =>
      floatTensor(
        samples.flatMap((sample) => steps.flatMap((step) => rowOf(values, sample, step))),
        [samples.length * STEPS, CLASSES],
      ),
  };
  const inBatchesOf = (rows: number, layout: (typeof LAYOUTS)["steps first"]) =>
    Array.from({ length: Math.ceil(12 / rows) }, (_, batch): Outputs => {
      const samples = Array.from({ length: rows }, (_row, at) => Math.min(batch * rows + at, 11));
      const size = Math.min(rows, 12 - batch * rows);
      const own = labels.slice(batch * rows * STEPS, (batch * rows + size) * STEPS);
      return { exact: [layout(exact, samples)], actual: [layout(actual, samples)], labels: own, size, rows };
    });

  it.each(Object.entries(LAYOUTS))("is the same for any batch size, padded or not, with %s", (_, layout) => {
    const expected = scoreOf(name, ...inBatchesOf(12, LAYOUTS["samples first"]));
    for (const rows of [1, 5, 12]) expect(scoreOf(name, ...inBatchesOf(rows, layout))).toBeCloseTo(expected, 9);
  });

  it("is the same when there are as many classes as samples in a batch, and no shape is declared", () => {
    const expected = scoreOf(name, ...inBatchesOf(12, LAYOUTS["samples first"]));
    expect(scoreOf(name, ...inBatchesOf(CLASSES, LAYOUTS["samples and steps on one axis"]))).toBeCloseTo(expected, 9);
  });

  it.each<[keyof typeof LAYOUTS, Dimension[]]>([
    ["steps first", ["steps", "n0", CLASSES]],
    ["steps first", [STEPS, "", CLASSES]],
    ["steps first", ["steps", "unk_3", CLASSES]],
    ["samples and steps on one axis", ["", CLASSES]],
  ])("is the same when another axis is as long as the batch, with %s declared as %j", (layout, declared) => {
    const expected = scoreOf(name, ...inBatchesOf(12, LAYOUTS["samples first"]));
    for (const rows of [STEPS, CLASSES]) {
      const batches = inBatchesOf(rows, LAYOUTS[layout]).map((batch) => ({ ...batch, declared }));
      expect(scoreOf(name, ...batches)).toBeCloseTo(expected, 9);
    }
  });
});
