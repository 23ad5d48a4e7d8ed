import fc from "fast-check";
import { expect, it } from "vitest";
import type { Model } from "../../src/onnx/graph.js";
import { parseParams } from "../../src/quantization/config/scheme.js";
import { InputError } from "../../src/util/errors.js";
import { hashBytes } from "../../src/util/hash.js";
import { quantizerOf } from "../support/quantizing.js";
import { sketch } from "../support/sketch.js";
import { lookUp } from "./lowering/support.js";

const CONVS = sketch({ x: [2, 4, 6, 6] }, (g) => {
  const first = g.relu(g.conv(g.relu(g.conv("x", 4, 8)), 8, 8, { group: 8 }));
  const joined = g.concat(1, g.op("Add", [g.conv(first, 8, 4), g.random([4, 6, 6])]), g.conv(first, 8, 4));
  return g.op("Tanh", [g.conv(g.op("Slice", [joined, [0], [6], [1]]), 6, 4)]);
});
const TRANSFORMER = sketch({ x: [2, 8] }, (g) => {
  const table = g.random([48, 32]);
  const hidden = g.dense(g.op("Gelu", [g.dense(g.layerNorm(lookUp(g, table), 32), 32, 32)]), 32, 32);
  return g.op("MatMul", [g.layerNorm(hidden, 32), g.transpose(table, 1, 0)]);
});
/** One input feature leaves nothing to smooth, and one layer nothing to equalize. */
const ONE_LAYER = sketch({ x: [16, 1] }, (g) => g.dense("x", 1, 8));

const rules = (layer: string) => [
  { [layer]: { smooth_alpha: 0.5 } },
  { [layer]: { kernel: "dynamic" } },
  { [layer]: { activation: "UInt8Spec" } },
  { [layer]: { weight: "Int8Spec" } },
];

/** Each parameter's values, with its default among them. */
const valuesFor = (layer: string): Record<string, unknown[]> => ({
  kernel: ["qdq", "dynamic", "blockwise", "float"],
  activation: [null, "UInt8Spec", "Float16Spec"],
  activation_params: [
    { calibration_method: "Percentile" },
    { calibration_method: "Percentile", percentile: 99.999 },
    { calibration_method: "Percentile", percentile: 95 },
    { percentile: 95 },
  ],
  weight: [null, "Int8Spec", "UInt8Spec", "Int4Spec"],
  weight_params: [
    ...[false, "pairs", true].map((reduce_range) => ({ reduce_range })),
    ...[false, "pairs"].map((reduce_range) => ({ reduce_range, bits: 7 })),
    ...[false, "pairs"].map((reduce_range) => ({ reduce_range, quant_granularity: "Group" })),
  ],
  cle_algo: [null, "cle"],
  cle_params: [{ cle_steps: 1 }, { cle_steps: -1 }],
  smooth_alpha: [null, 0.5, 0.8],
  balance_channels: [null, 0.5],
  calib_size: [null, 1, 1000],
  bias_correction: [false, true],
  gptq_params: [{ damping: 0.5 }],
  placement: ["fused", "all", "inputs"],
  exclude: [null, layer],
  specific_layer_config: rules(layer),
  ...Object.fromEntries(
    [
      "quantize_outputs",
      "FoldRelu",
      "AlignConcat",
      "AlignSlice",
      "AlignEltwiseQuantType",
      "contrib_ops",
      "compact",
      "dequantize_on_load",
    ].map((name) => [name, [false, true]]),
  ),
});

it.each<[string, Model, string]>([
  ["convolutions", CONVS, "Conv2"],
  ["a transformer", TRANSFORMER, "MatMul1"],
  ["one layer", ONE_LAYER, "MatMul0"],
])("equal keys build equal bytes from %s", async (_, model, layer) => {
  const quantize = quantizerOf(model);
  const values = Object.entries(valuesFor(layer));
  const choices = values.map(([name, list]) => [
    name,
    fc.option(fc.constantFrom(...list), { nil: undefined, freq: 2 }),
  ]);
  const hashOf = async (params: object) => hashBytes((await quantize(parseParams(params))).bytes);
  const keyOf = (params: object) =>
    quantize.effectiveKey(params).catch((error) => (error instanceof InputError ? undefined : Promise.reject(error)));
  let merged = 0;
  await fc.assert(
    fc.asyncProperty(fc.record(Object.fromEntries(choices)), async (drawn) => {
      const base = JSON.parse(JSON.stringify(drawn));
      const key = await keyOf(base);
      fc.pre(key !== undefined);
      const hash = await hashOf(base);
      for (const [name, list] of values) {
        for (const value of list.filter((each) => JSON.stringify(each) !== JSON.stringify(base[name]))) {
          if ((await keyOf({ ...base, [name]: value })) !== key) continue;
          expect(await hashOf({ ...base, [name]: value }), `${name}: ${JSON.stringify(value)}`).toBe(hash);
          merged++;
        }
      }
    }),
    { numRuns: 12, endOnFailure: true },
  );
  expect(merged).toBeGreaterThan(100);
});

it.each<[string, Model, object, object]>([
  ["nothing can be equalized", TRANSFORMER, {}, { cle_algo: "cle" }],
  [
    "no activation is static",
    TRANSFORMER,
    { kernel: "dynamic" },
    { activation_params: { calibration_method: "Entropy" }, placement: "all", calib_size: 1 },
  ],
  ["nothing can be smoothed", ONE_LAYER, {}, { smooth_alpha: 0.5, balance_channels: 0.5 }],
  [
    "defaults are spelled out",
    CONVS,
    {},
    { kernel: "qdq", activation: "UInt8Spec", weight_params: { symmetric: true }, FoldRelu: true },
  ],
  ["no layer adds pairs", CONVS, { activation: null }, { weight_params: { reduce_range: "pairs" } }],
  ["there are fewer samples than calib_size", CONVS, {}, { calib_size: 1000 }],
  [
    "a rule repeats the scheme",
    TRANSFORMER,
    { kernel: "dynamic" },
    { specific_layer_config: { MatMul1: { kernel: "dynamic" } } },
  ],
])("keys are equal where %s", async (_, model, base, more) => {
  const { effectiveKey } = quantizerOf(model);
  expect(await effectiveKey({ ...base, ...more })).toBe(await effectiveKey(base));
});
