import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { int } from "../../src/onnx/graph.js";
import { ELEMENT_TYPES, floatTensor, numbersOf, type Tensor } from "../../src/onnx/tensor.js";
import { NAMED_VALUES, type Params } from "../../src/quantization/config/params.js";
import { FLOAT8_VALUES } from "../../src/quantization/formats/floating-point.js";
import { quantParamsOf } from "../../src/quantization/formats/format.js";
import { type DataType, FORMATS } from "../../src/quantization/formats/formats.js";
import { scaleDims } from "../../src/quantization/formats/quant-params.js";
import { randomTensor, runModel } from "../support/models.js";
import { quantized, quantizerOf } from "../support/quantizing.js";
import { sketch } from "../support/sketch.js";

const SCALED = ["Int8", "UInt8", "Int16", "UInt16", "Int4", "UInt4", "Float8"] as const;
const DIMS = [6, 10];
const finite = (limit: number) => fc.float({ min: -limit, max: limit, noNaN: true });
/** The runtime keeps the sign of a zero. */
const unsigned = (tensor: Tensor) => numbersOf(tensor).map((value) => value + 0);

describe("rounding", () => {
  const partitions = fc.constantFrom(
    {},
    { axis: 0 },
    { axis: 1 },
    { axis: 0, groupSize: 4 },
    { axis: 1, groupSize: 4 },
  );
  // With powers of two, halfway values are exact ties. With other scales they land a hair to either side.
  const options = fc.record({ symmetric: fc.boolean(), powerOfTwo: fc.boolean(), reduced: fc.constant(false) });
  const range = fc.record({
    min: fc.double({ min: -90, max: -0.01, noNaN: true }),
    max: fc.double({ min: 0.01, max: 90, noNaN: true }),
  });
  const stepsOf = (type: DataType) =>
    type === "Float8"
      ? fc
          .integer({ min: -125, max: 125 })
          .map((at) => (Math.sign(at) * (FLOAT8_VALUES[Math.abs(at)] + FLOAT8_VALUES[Math.abs(at) + 1])) / 2)
      : fc.integer({ min: -(2 ** FORMATS[type].bits), max: 2 ** FORMATS[type].bits }).map((halves) => halves / 2);

  it.each(SCALED)("to %s equals QuantizeLinear's, ties and saturation included", async (type) => {
    const format = FORMATS[type];
    const steps = fc.array(fc.oneof(stepsOf(type), finite(600)), { minLength: 60, maxLength: 60 });
    const ranges = fc.array(range, { minLength: 20, maxLength: 20 });
    const property = fc.asyncProperty(partitions, options, ranges, steps, async (partition, fit, all, values) => {
      const dims = scaleDims(DIMS, partition);
      const count = dims.reduce((a, b) => a * b, 1);
      const quantParams = quantParamsOf(count, (part) => format.fit(all[part], fit), partition);
      const unit = format.encode(
        floatTensor([1]),
        quantParamsOf(1, () => ({ ...quantParams, scale: 1, zeroPoint: 0 })),
      )[0];
      const scales = format.decode(new Int32Array(60).fill(unit), DIMS, {
        ...quantParams,
        zeroPoints: new Int32Array(count),
      });
      const x = floatTensor(
        values.map((step, at) => step * scales.data[at]),
        DIMS,
      );
      const codes = format.encode(x, quantParams);
      const attributes = {
        ...(quantParams.axis !== undefined && { axis: int(quantParams.axis) }),
        ...(quantParams.groupSize && { block_size: int(quantParams.groupSize) }),
      };
      const model = sketch({ x: DIMS }, (g) => {
        const affine = [floatTensor(quantParams.scales, dims), format.pack(quantParams.zeroPoints, dims)];
        const theirs = g.op("QuantizeLinear", ["x", ...affine], attributes);
        return [theirs, format.pack(codes, DIMS)].map((stored) =>
          g.op("DequantizeLinear", [stored, ...affine], attributes),
        );
      });
      const { DequantizeLinear0: theirs, DequantizeLinear1: ours } = await runModel(
        model,
        { x },
        { optimize: "disabled" },
      );
      expect(unsigned(ours)).toEqual(unsigned(theirs));
      expect(unsigned(format.decode(codes, DIMS, quantParams))).toEqual(unsigned(theirs));
    });
    await fc.assert(property, { seed: 1, numRuns: 40 });
  });

  it.each(["Float16", "BFloat16"] as const)("to %s equals Cast's", async (type) => {
    const format = FORMATS[type];
    const tie = fc.integer({ min: 128, max: 4096 }).map((whole) => whole + 0.5);
    const values = fc.sample(
      fc.oneof(
        finite(65000),
        finite(1),
        tie,
        tie.map((each) => each * 2 ** -24),
      ),
      { seed: 1, numRuns: 5000 },
    );
    const x = floatTensor(values);
    const quantParams = quantParamsOf(1, () =>
      format.fit({ min: 0, max: 0 }, { symmetric: true, powerOfTwo: false, reduced: false }),
    );
    const to = int(ELEMENT_TYPES[type === "Float16" ? "float16" : "bfloat16"].code);
    const model = sketch({ x: [5000] }, (g) => g.cast(g.op("Cast", ["x"], { to }), "float32"));
    const { Cast1 } = await runModel(model, { x }, { optimize: "disabled" });
    expect(unsigned(format.decode(format.encode(x, quantParams), x.dims, quantParams))).toEqual(unsigned(Cast1));
  });

  // One matrix is rounded as weights by us, and as an activation by the nodes that we write.
  it.each(NAMED_VALUES.weight)("of weights and of activations is the same in %s", async (spec) => {
    const values = randomTensor([20, 20], spec);
    const identity = floatTensor(
      Array.from({ length: 400 }, (_, at) => Number(at % 21 === 0)),
      [20, 20],
    );
    const product = async (x: Tensor, weights: Tensor, transB: number, params: Params) => {
      const model = sketch({ x: [20, 20] }, (g) => g.op("Gemm", ["x", weights], { transB: int(transB) }));
      return unsigned((await runModel((await quantized(model, params, [{ x }])).bytes, { x })).Gemm0);
    };
    const method = { calibration_method: "MinMax" } as const;
    const transposed = await product(identity, values, 1, { activation: null, weight: spec, weight_params: method });
    const weights = transposed.map((_, at) => transposed[(at % 20) * 20 + Math.floor(at / 20)]);
    const activations = await product(values, identity, 0, {
      activation: spec,
      activation_params: method,
      weight: null,
    });
    // 32-bit codes are finer than the float32 that carries them.
    if (/32/.test(spec)) for (const [at, value] of weights.entries()) expect(activations[at]).toBeCloseTo(value, 5);
    else {
      expect(activations).toEqual(weights);
      expect(activations).not.toEqual(unsigned(values));
    }
  });

  it("to BFP16 gives eight neighbours the exponent of their largest", async () => {
    const x = floatTensor([4, 0.03, 0.04, -7.99, 0, 0, 0, 1, 0.03], [1, 9]);
    const identity = floatTensor(
      Array.from({ length: 81 }, (_, at) => Number(at % 10 === 0)),
      [9, 9],
    );
    const model = sketch({ x: [1, 9] }, (g) => g.op("MatMul", ["x", identity]));
    const { bytes } = await quantized(model, { activation: "BFP16Spec", weight: null }, [{ x }]);
    // Steps of 1/16 in the first block, and of 1/4096 in the second.
    expect(unsigned((await runModel(bytes, { x })).MatMul0)).toEqual([4, 0, 1 / 16, -127 / 16, 0, 0, 0, 1, 123 / 4096]);
  });
});

describe("stored weights", () => {
  const model = sketch({ x: ["batch", 8, 3, 3] }, (g) => {
    const features = g.op("Flatten", [g.relu(g.conv(g.conv("x", 8, 8, { group: 8 }), 8, 15))]);
    return g.op("MatMul", [features, g.random([135, 101], 0.1)]);
  });
  const quantize = quantizerOf(model);
  const WEIGHTS = 8 * 9 + 15 * 8 * 9 + 135 * 101;

  it.each(NAMED_VALUES.weight)(
    "load and run as %s at every granularity, and take the bits they should",
    async (weight) => {
      const bits = weight === "BFP16Spec" ? 8 : Number(/\d+/.exec(weight));
      for (const quant_granularity of NAMED_VALUES.quant_granularity) {
        for (const activation of ["UInt8Spec", null] as const) {
          const building = quantize({
            activation,
            weight,
            weight_params: { quant_granularity, reduce_range: "pairs" },
          });
          if (bits === 32 && quant_granularity === "Group") {
            await expect(building).rejects.toThrow(/no Group granularity/);
            continue;
          }
          const result = await building;
          expect(await result.sqnr()).toBeGreaterThan(bits === 4 ? 10 : 22);
          expect(result.model.graph.nodes.filter(({ domain }) => domain !== "")).toEqual([]);
          expect(result.coverage.simulated_formats.length).toBe(Number(/32|BFP/.test(weight)));
          if (quant_granularity !== "Tensor" || weight === "BFP16Spec") continue;
          expect(result.bytes.length - (WEIGHTS * bits) / 8).toBeGreaterThan(0);
          expect(result.bytes.length - (WEIGHTS * bits) / 8).toBeLessThan(2000);
        }
      }
    },
  );

  it("have scales that are powers of two in XInt8Spec", async () => {
    const { graph } = (await quantize({ activation: "XInt8Spec", weight: "XInt8Spec", placement: "all" })).model;
    const scales = graph.nodes
      .filter(({ op }) => op === "DequantizeLinear")
      .flatMap(({ inputs }) => numbersOf(graph.initializers.get(inputs[1]) as Tensor));
    expect(scales.length).toBeGreaterThan(6);
    expect(scales.map(Math.log2).filter((exponent) => !Number.isInteger(exponent))).toEqual([]);
  });

  it.each(NAMED_VALUES.weight)("can be an embedding table in %s", async (weight) => {
    const table = sketch({ ids: { type: "int64", shape: [3] } }, (g) => g.op("Gather", [g.random([21, 33]), "ids"]));
    const lookUp = quantizerOf(table, [{ ids: { type: "int64", dims: [3], data: BigInt64Array.of(0n, 20n, -2n) } }]);
    for (const quant_granularity of NAMED_VALUES.quant_granularity.slice(0, /32/.test(weight) ? 2 : 3)) {
      const result = await lookUp({ weight, weight_params: { quant_granularity } });
      expect(result.coverage.float_parameter_share).toBe(0);
      expect(await result.sqnr()).toBeGreaterThan(/4/.test(weight) ? 14 : 28);
    }
  });
});
