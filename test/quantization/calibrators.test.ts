import { describe, expect, it } from "vitest";
import type { SideParams } from "../../src/quantization/config/params.js";
import { layerScheme, type TensorScheme } from "../../src/quantization/config/scheme.js";
import { calibrate } from "../../src/quantization/planning/activations.js";
import { BinnedDistribution, ExactDistribution, type Range } from "../../src/quantization/statistics/distribution.js";
import { histogramOf } from "../../src/quantization/statistics/histogram.js";
import { randomTensor } from "../support/models.js";

const normal = randomTensor([20_000], "calibration").data;
const SHAPES = {
  normal,
  "heavy-tailed": normal.map((value) => value ** 3),
  rectified: normal.map((value) => Math.max(0, value) ** 2),
  lopsided: normal.map((value) => (value < 0 ? value / 5 : value ** 2)),
  negative: normal.map((value) => -Math.exp(value)),
};
const SOURCES = {
  histogram: (values: Float32Array) => new BinnedDistribution(histogramOf(values)),
  values: (values: Float32Array) => new ExactDistribution(values),
};

/** The squared error of rounding every value, written out the long way. */
function errorOf(values: Float32Array, { min, max }: Range, bits: number, symmetric: boolean) {
  const top = 2 ** bits - 1;
  const step = symmetric ? Math.max(-min, max) / (top >> 1) : (Math.max(max, 0) - Math.min(min, 0)) / top;
  const zero = symmetric ? (top + 1) / 2 : Math.round(-Math.min(min, 0) / step);
  let sum = 0;
  for (const value of values)
    sum += (value - (Math.min(top, Math.max(0, Math.round(value / step) + zero)) - zero) * step) ** 2;
  return sum;
}

const steps = (first: number, last: number, count: number) =>
  Array.from({ length: count }, (_, at) => first + ((last - first) * at) / (count - 1));
const expectWithin = (actual: number, expected: number, share: number) =>
  expect(Math.abs(actual - expected)).toBeLessThanOrEqual(share * Math.abs(expected));

describe.each(Object.entries(SOURCES))("from the %s", (_, distributionOf) => {
  const rangeOf = (values: Float32Array, weight_params: SideParams) =>
    calibrate(distributionOf(values), layerScheme({ weight_params }).weight as TensorScheme);

  describe.each(Object.entries(SHAPES))("of %s data", (_shape, values) => {
    const sorted = values.toSorted();
    const sizes = values.map(Math.abs).sort();
    const whole = { min: sorted[0], max: sorted[19_999] };
    const sizeOf = ({ min, max }: Range) => Math.max(-min, max);

    it("MinMax and percentile 100 give the extremes", () => {
      expect(rangeOf(values, {})).toEqual(whole);
      expect(rangeOf(values, { calibration_method: "Percentile", percentile: 100 })).toEqual(whole);
    });

    it("Percentile gives the order statistics", () => {
      const options = { calibration_method: "Percentile", percentile: 99 } as const;
      expectWithin(sizeOf(rangeOf(values, options)), sizes[19_799], 0.01);
      const { min, max } = rangeOf(values, { ...options, symmetric: false });
      expectWithin(Math.min(min, 0), Math.min(sorted[100], 0), 0.01);
      expectWithin(Math.max(max, 0), Math.max(sorted[19_899], 0), 0.01);
    });

    it("LayerwisePercentile takes the candidate with the least error", () => {
      const PercentileCandidates = [90, 99.5, 100];
      for (const [data_type, bits] of [
        ["Int4", 4],
        ["Int8", 8],
      ] as const) {
        const errors = PercentileCandidates.map((each) =>
          errorOf(values, { min: 0, max: sizes[each * 200 - 1] }, bits, true),
        );
        const range = rangeOf(values, { data_type, calibration_method: "LayerwisePercentile", PercentileCandidates });
        expectWithin(errorOf(values, range, bits, true), Math.min(...errors), 0.05);
      }
    });

    it.each([true, false])("MinMSE comes close to the best range of a fine grid (symmetric: %s)", (symmetric) => {
      const lows = symmetric || whole.min === 0 ? [undefined] : steps(0.1, 1, 10);
      const ranges = steps(0.04, 1, 33).flatMap((high) =>
        lows.map((low) =>
          whole.max < 0 ? { min: whole.min * high, max: 0 } : { min: whole.min * (low ?? high), max: whole.max * high },
        ),
      );
      const least = Math.min(...ranges.map((range) => errorOf(values, range, 4, symmetric)));
      const range = rangeOf(values, { data_type: "Int4", calibration_method: "MinMSE", symmetric });
      expect(errorOf(values, range, 4, symmetric)).toBeLessThan(1.1 * least);
    });

    it("IFMR takes the best multiple within its search range", () => {
      const least = Math.min(
        ...steps(0.5, 1.2, 15).map((factor) => errorOf(values, { min: 0, max: sizeOf(whole) * factor }, 4, true)),
      );
      const range = rangeOf(values, {
        data_type: "Int4",
        calibration_method: "IFMR",
        search_range: [0.5, 1.2],
        search_step: 0.05,
      });
      expectWithin(errorOf(values, range, 4, true), least, 0.05);
    });

    it("Entropy finds a threshold with nearly the least divergence", () => {
      const counts = new Array<number>(512).fill(0);
      for (const size of sizes) counts[Math.min(511, Math.floor((size / sizeOf(whole)) * 512))]++;
      counts[0] = Math.min(counts[0], counts[1]);
      const total = (list: number[]) => list.reduce((sum, each) => sum + each, 0);
      const divergence = (kept: number) => {
        const inside = counts.slice(0, kept);
        const p = inside.with(-1, total(counts.slice(kept - 1)));
        const q = steps(0, 7, 8).flatMap((level) => {
          const part = inside.slice(Math.floor((level * kept) / 8), Math.floor(((level + 1) * kept) / 8));
          return part.map(() => total(part) / part.filter(Boolean).length || 1e-4);
        });
        return (
          total(p.map((mass, at) => (mass ? mass * Math.log(mass / total(p) / (q[at] / total(inside))) : 0))) / total(p)
        );
      };
      const range = rangeOf(values, { data_type: "Int4", calibration_method: "Entropy", num_bins: 512 });
      const least = Math.min(...steps(16, 512, 125).map(divergence));
      expect(divergence(Math.round((sizeOf(range) / sizeOf(whole)) * 512))).toBeLessThan(1.15 * least);
    });

    it("Distribution clips at a fixed multiple of the root mean square", () => {
      const rms = Math.sqrt(values.reduce((sum, value) => sum + value * value, 0) / values.length);
      // The finite float8 values have a root mean square of 100.06, and the largest is 448.
      const expected = Math.min(sizeOf(whole), (rms * 448) / 100.06);
      expectWithin(
        sizeOf(rangeOf(values, { data_type: "Float8", calibration_method: "Distribution" })),
        expected,
        0.01,
      );
    });
  });

  it.each([true, false])("Percentile cuts one outlier and keeps both signs (symmetric: %s)", (symmetric) => {
    const { min, max } = rangeOf(normal.with(7, 1e6), {
      calibration_method: "Percentile",
      percentile: 99.9,
      symmetric,
    });
    expectWithin(min, -3.29, 0.1);
    expectWithin(max, 3.29, 0.1);
  });

  it("Percentile keeps the few values of a sparse tensor", () => {
    expect(rangeOf(new Float32Array(10_000).with(3, 5), { calibration_method: "Percentile", percentile: 99 }).max).toBe(
      5,
    );
  });
});
