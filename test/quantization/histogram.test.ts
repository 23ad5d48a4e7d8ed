import fc from "fast-check";
import { expect, it } from "vitest";
import { floatTensor } from "../../src/onnx/tensor.js";
import { BinnedDistribution } from "../../src/quantization/statistics/distribution.js";
import { extremesOf, HistogramBuilder, histogramOf } from "../../src/quantization/statistics/histogram.js";
import { randomTensor } from "../support/models.js";
import { quantized } from "../support/quantizing.js";
import { sketch } from "../support/sketch.js";

const anyFloats = fc.float32Array({ noNaN: true, noDefaultInfinity: true, minLength: 1, maxLength: 40 });
const nearFloats = fc
  .tuple(fc.integer({ min: -40, max: 40 }), fc.array(fc.integer({ min: -(2 ** 26), max: 2 ** 26 }), { minLength: 1 }))
  .map(([octave, wholes]) => Float32Array.from(wholes, (whole) => whole * 2 ** octave));
const parts = fc.array(fc.oneof(anyFloats, nearFloats), { minLength: 1, maxLength: 5 });
const joined = (lists: Float32Array[]) => Float32Array.from(lists.flatMap((list) => [...list]));

it("is the same however the values are split, ordered or merged", () => {
  const property = fc.property(parts, (lists) => {
    const [added, merged] = [new HistogramBuilder(), new HistogramBuilder()];
    for (const list of lists) added.add(list, extremesOf(list));
    for (const list of lists.toReversed()) merged.merge(histogramOf(list));
    const { keys, counts, min, max } = histogramOf(joined(lists));
    for (const each of [added.finish(), merged.finish()]) {
      expect([each.keys, each.counts, each.min + 0, each.max + 0]).toEqual([keys, counts, min + 0, max + 0]);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

it("counts every value, to within 1% of its size", () => {
  const property = fc.property(parts, (lists) => {
    const values = joined(lists);
    const binned = new BinnedDistribution(histogramOf(values));
    expect(binned.count).toBe(values.length);
    const negligible = Math.max(2 ** -23 * Math.max(...values.map(Math.abs)), 2 ** -126);
    for (const value of values) {
      const slack = 0.01 * Math.abs(value) + negligible;
      expect(binned.countUpTo(value + slack)).toBeGreaterThanOrEqual(values.filter((each) => each <= value).length);
      expect(binned.countUpTo(value - slack)).toBeLessThanOrEqual(values.filter((each) => each < value).length);
    }
  });
  fc.assert(property, { seed: 2, numRuns: 200 });
});

it("leaves out NaN and infinities, whether or not the extremes show them", () => {
  const values = Float32Array.of(1, NaN, -2, Infinity, 3e38, -Infinity);
  const finite = histogramOf(values.filter(Number.isFinite));
  for (const extremes of [
    { min: NaN, max: NaN },
    { min: -Infinity, max: Infinity },
    { min: -2, max: 1 },
  ]) {
    const builder = new HistogramBuilder();
    builder.add(values, extremes);
    expect(builder.finish()).toEqual({ ...finite, nonFinite: true });
  }
  expect(new BinnedDistribution(histogramOf(Float32Array.of(NaN)))).toMatchObject({ min: 0, max: 0, count: 0 });
});

it("takes no more room for a hundred times the values", () => {
  const [few, many] = [5000, 500_000].map((count) => histogramOf(randomTensor([count]).data).keys.length);
  expect(many).toBeLessThan(3 * few);
});

it("keeps the exact extremes of a tensor that is too large to count in full", async () => {
  const x = floatTensor(randomTensor([1, 600_000]).data.with(123_457, 40).with(500_002, -11), [1, 600_000]);
  const { plan } = await quantized(
    sketch({ x: [1, 600_000] }, (g) => g.op("Erf", ["x"])),
    { placement: "all" },
    [{ x }],
  );
  expect(plan.activations.get("x")?.affine).toMatchObject({ scale: Math.fround(51 / 255), zeroPoint: 55 });
});
