import fc from "fast-check";
import { expect, it } from "vitest";
import { createNode } from "../../src/onnx/graph.js";
import { derivedTensor } from "../../src/onnx/lazy-tensor.js";
import type { FloatTensor } from "../../src/onnx/tensor.js";
import type { LayerParams, SideParams } from "../../src/quantization/config/params.js";
import { layerScheme, type TensorScheme } from "../../src/quantization/config/scheme.js";
import { nearestCodes, quantizeWeight, storeWeight, type WeightJob } from "../../src/quantization/planning/weights.js";
import { randomTensor } from "../support/models.js";

function jobOf(
  tensor: FloatTensor,
  outputAxis: number,
  weight: LayerParams["weight"],
  weight_params: SideParams,
): WeightJob {
  const scheme = layerScheme({ weight, weight_params }).weight as TensorScheme;
  const node = createNode(tensor.dims.length > 2 ? "Conv" : "Gemm", ["x", "w"], ["y"]);
  const inputAxis = 1 - outputAxis;
  const layer = {
    node,
    weight: tensor,
    outputAxis,
    inputAxis,
    groups: 1,
    outputChannels: tensor.dims[outputAxis],
    output: "y",
  };
  const paired = weight === "Int8Spec" && scheme.granularity !== "Group";
  return { tensor, scheme, axes: { channel: outputAxis, group: inputAxis }, pairedLayer: paired ? layer : undefined };
}

const size = fc.integer({ min: 1, max: 21 });
const layouts = fc.oneof(
  fc.tuple(fc.tuple(size, size), fc.constantFrom(0, 1)),
  fc.tuple(fc.tuple(size, size, fc.constantFrom(1, 3), fc.constantFrom(1, 2)), fc.constant(0)),
);
const options = fc.record({
  quant_granularity: fc.constantFrom("Tensor", "Channel", "Group"),
  group_size: fc.constantFrom(2, 5, 8),
  symmetric: fc.boolean(),
  reduce_range: fc.constantFrom(false, true, "pairs"),
  scale_type: fc.constantFrom("Float32", "Float16", "PowerOf2"),
});

/** The 100th percentile is the extremes too, and is found one part at a time. `nearestCodes` rounds one weight at a time. */
function expectScalarResult(job: WeightJob): void {
  const { sqnr, ...actual } = quantizeWeight(job);
  const { quantParams } = quantizeWeight({
    ...job,
    scheme: { ...job.scheme, method: "Percentile", options: { percentile: 100 } },
  });
  const { sqnr: expectedSqnr, ...expected } = storeWeight(job, quantParams, nearestCodes(job, quantParams));
  expect(actual.quantParams).toEqual(quantParams);
  expect(Buffer.from(actual.stored.data as Uint8Array).equals(Buffer.from(expected.stored.data as Uint8Array))).toBe(
    true,
  );
  expect([actual.stored.type, actual.overflows]).toEqual([expected.stored.type, expected.overflows]);
  expect(sqnr).toBeCloseTo(expectedSqnr, 6);
}

it("rounds on the SIMD kernels exactly as the scalar code does", () => {
  const specs = fc.constantFrom("Int8Spec", "UInt8Spec", "Int4Spec", "UInt4Spec");
  const property = fc.property(layouts, specs, options, fc.nat(), ([dims, axis], spec, params, seed) =>
    expectScalarResult(jobOf(randomTensor(dims, seed, 1, (seed % 3) - 1), axis, spec, params)),
  );
  fc.assert(property, { numRuns: 500 });
});

it.each([0, 1])("rounds a weight of several tiles, with its output channels on axis %i", (axis) => {
  const tensor = randomTensor([449, 610]);
  expectScalarResult(jobOf(tensor, axis, "Int8Spec", { quant_granularity: "Channel", reduce_range: "pairs" }));
  for (const group_size of [10, 32])
    expectScalarResult(jobOf(tensor, axis, "UInt4Spec", { quant_granularity: "Group", group_size }));
});

it.each([
  ["Channel", true],
  ["Channel", false],
  ["Group", true],
  ["Group", false],
] as const)(
  "finds as small an error with bits as the exact search does (%s, symmetric: %s)",
  (quant_granularity, symmetric) => {
    const tensor = randomTensor([512, 30]);
    tensor.data.forEach((value, at) => {
      tensor.data[at] = at % 30 === 7 ? 0 : value * Math.abs(value);
    });
    const sqnrOf = (spec: LayerParams["weight"], params: SideParams): number =>
      quantizeWeight(jobOf(tensor, 1, spec, { quant_granularity, symmetric, calibration_method: "MinMSE", ...params }))
        .sqnr;
    const quick = sqnrOf("Int8Spec", { bits: 4 });
    expect(quick).toBeCloseTo(sqnrOf("Int4Spec", {}), 2);
    expect(quick).toBeGreaterThan(sqnrOf("Int8Spec", { bits: 4, calibration_method: "MinMax" }) + 0.2);
  },
);

it("does not round a weight again when its factors and its scheme are the same", () => {
  const source = randomTensor([128, 128]);
  const rounded = (factor: number) => {
    const tensor = derivedTensor(source, "scale", Float64Array.of(factor), (values) =>
      values.map((value) => value * factor),
    );
    return quantizeWeight(jobOf(tensor, 1, "Int8Spec", {}));
  };
  const [first, other, again] = [2, 4, 2].map(rounded);
  expect(again).toBe(first);
  expect(other.quantParams.scales[0]).toBe(2 * first.quantParams.scales[0]);
});
