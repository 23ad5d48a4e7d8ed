import { describe, expect, it } from "vitest";
import { type FloatTensor, floatTensor } from "../../../src/onnx/tensor.js";
import type { Params } from "../../../src/quantization/config/params.js";
import { runModel, sqnr } from "../../support/models.js";
import { countOf, optimized, quantized, quantizerOf } from "../../support/quantizing.js";
import { sketch } from "../../support/sketch.js";
import { BYTE_WEIGHTS, KERNELS, lookUp, NIBBLE_WEIGHTS, roundedMatrix } from "./support.js";

const [ROWS, WIDTH] = [512, 80];

const TABLE = sketch({ x: ["batch", 3] }, (g) => g.op("Gather", [g.random([ROWS, WIDTH]), g.cast("x", "int64")]));
const INDICES = [0, 7, 511, 7, -1, 300];

async function expectRows(params: Params) {
  const { bytes, plan, model } = await quantized(TABLE, params);
  const table = roundedMatrix(plan, "Gather0");
  const rows = INDICES.flatMap((row) =>
    Array.from({ length: WIDTH }, (_, column) => table((row + ROWS) % ROWS, column)),
  );
  const [actual] = Object.values(await runModel(bytes, { x: floatTensor(INDICES, [2, 3]) }));
  expect(actual.dims).toEqual([2, 3, WIDTH]);
  expect(sqnr(floatTensor(rows), actual)).toBeGreaterThan(120);
  const { nodes, initializers } = (await optimized(bytes)).graph;
  // The runtime looks rows up in a constant of codes, so it never holds or computes the whole float table.
  const lookups = nodes.filter(({ op }) => op.startsWith("Gather")).map(({ inputs }) => initializers.get(inputs[0]));
  return { model, held: lookups.find((tensor) => tensor?.dims[1] === WIDTH)?.type };
}

describe.each(["Tensor", "Channel", "Group"] as const)("a table with a scale for each %s", (quant_granularity) => {
  it.each([...BYTE_WEIGHTS, ...NIBBLE_WEIGHTS])("gives its rounded rows, with %s", async (_, params) => {
    const weight_params = { ...params.weight_params, quant_granularity };
    const { model, held } = await expectRows({ kernel: "float", ...params, weight_params });
    expect(held).toMatch(/int8/);
    expect(model.domains).toEqual({});
  });
});

it("a row that is a single block can be looked up alone", async () => {
  const model = sketch({ x: [1, 1] }, (g) => lookUp(g, g.random([ROWS, 24])));
  expect(await (await quantized(model, { kernel: "blockwise" })).sqnr()).toBeGreaterThan(40);
});

it.each(NIBBLE_WEIGHTS)("contrib_ops keeps a table at four bits in memory, with %s", async (_, params) => {
  const { model, held } = await expectRows({ kernel: "blockwise", contrib_ops: true, ...params });
  expect(held).toMatch(/int4/);
  expect(model.domains).toEqual({ "com.microsoft": 1 });
});

describe("a table that is tied to the output layer", () => {
  const model = sketch({ x: ["batch", 8] }, (g) => {
    const table = g.random([ROWS, 128]);
    return g.op("MatMul", [g.layerNorm(lookUp(g, table), 128), g.transpose(table, 1, 0)]);
  });
  const weights = (model.graph.initializers.get("c0") as FloatTensor).data.length;
  const quantize = quantizerOf(model);

  describe.each(KERNELS)("under %s", (kernel) => {
    it.each<Params>([{}, { smooth_alpha: 0.5 }, { algorithms: "gptq" }, { weight: "UInt8Spec" }])(
      "is stored once, with %j",
      async (params) => {
        const result = await quantize({ kernel, ...params });
        expect(result.bytes.length).toBeLessThan(1.25 * weights);
        expect(await result.sqnr()).toBeGreaterThan(33);
      },
    );
  });

  it.each([false, true])("is stored once at four bits, with contrib_ops: %s", async (contrib_ops) => {
    const result = await quantize({ kernel: "blockwise", weight: "UInt4Spec", smooth_alpha: 0.5, contrib_ops });
    expect(result.bytes.length).toBeLessThan(0.7 * weights);
    expect(await result.sqnr()).toBeGreaterThan(18);
    const run = await optimized(result.bytes);
    expect(["MatMulNBits", "GatherBlockQuantized", "Transpose"].map((op) => countOf(run, op))).toEqual([
      1,
      Number(contrib_ops),
      0,
    ]);
  });
});
