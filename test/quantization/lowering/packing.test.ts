import fc from "fast-check";
import { expect, it } from "vitest";
import { GraphWriter } from "../../../src/onnx/graph-writer.js";
import type { Tensor } from "../../../src/onnx/tensor.js";
import { writeCodes } from "../../../src/quantization/lowering/stored-weights.js";
import type { QuantizedWeight } from "../../../src/quantization/planning/weights.js";
import { buildModel, runModel } from "../../support/models.js";

const packedCodes = fc
  .record({
    bits: fc.integer({ min: 2, max: 7 }),
    signed: fc.boolean(),
    dims: fc.array(fc.integer({ min: 1, max: 9 }), { minLength: 1, maxLength: 3 }),
  })
  .chain(({ bits, signed, dims }) => {
    const [min, length] = [signed ? -(2 ** (bits - 1)) : 0, dims.reduce((a, b) => a * b)];
    const codes = fc.array(fc.integer({ min, max: min + 2 ** bits - 1 }), { minLength: length, maxLength: length });
    return codes.map((values): { bits: number; stored: Tensor } => ({
      bits,
      stored: signed
        ? { type: "int8", dims, data: Int8Array.from(values) }
        : { type: "uint8", dims, data: Uint8Array.from(values) },
    }));
  });

it("the runtime unpacks any codes exactly, and they take only their own bits", () =>
  fc.assert(
    fc.asyncProperty(packedCodes, async (weight) => {
      const empty = buildModel({ inputs: {}, nodes: [], outputs: [] });
      const writer = new GraphWriter(empty.graph);
      const name = writeCodes(writer, weight as QuantizedWeight);
      const model = writer.finish(empty, [{ name }]);
      expect((await runModel(model, {}))[name]).toEqual(weight.stored);

      const planes = [...model.graph.initializers.values()].filter(({ type }) => type !== "int64");
      const bytes = planes.reduce((sum, { data }) => sum + data.length, 0);
      expect(bytes).toBeLessThanOrEqual(Math.ceil(weight.stored.data.length / 8) * weight.bits);
    }),
  ));
