import { describe, expect, it } from "vitest";
import { int, ints } from "../../src/onnx/graph.js";
import { patternMatcher } from "../../src/quantization/config/layer-rules.js";
import { type Params, paramsSchema, type SideParams } from "../../src/quantization/config/params.js";
import { InputError } from "../../src/util/errors.js";
import { classifier } from "../support/classifier.js";
import { randomTensor } from "../support/models.js";
import { countOf, optimized, PORTABLE, quantized, quantizerOf } from "../support/quantizing.js";
import { sketch } from "../support/sketch.js";

it.each([
  ["layer.{0..3}.*", ["layer.0.q", "layer.3.ffn.up"], ["layer.4.q", "layer.10.q", "layerX0.q", "my.layer.0.q"]],
  ["b{08..11}", ["b08", "b11"], ["b8", "b12"]],
  ["*/{q,k*}/MatMul", ["/a/q/MatMul", "/key/MatMul"], ["/a/v/MatMul", "/a/q/MatMul_1"]],
  ["conv?(1)[0]", ["conv2(1)[0]"], ["conv21"]],
  ["^/head/.*Conv$", ["/head/a/Conv"], ["/neck/head/Conv"]],
])("the pattern %s", (pattern, matching, others) => {
  expect([...matching, ...others].filter((name) => patternMatcher(pattern).test(name))).toEqual(matching);
});

describe("per-layer rules", () => {
  const quantize = quantizerOf(classifier());

  it.each<[Params, string]>([
    [{ exclude: "conv{2..3}" }, "uint8/int8 float32/float32 float32/float32 uint8/int8"],
    [{ layer_type_config: { Gemm: { weight: "Int4Spec" } } }, "uint8/int8 uint8/int8 uint8/int8 uint8/int4"],
    [{ specific_layer_config: { conv2: { activation: "Int16Spec" } } }, "uint8/int8 int16/int8 int16/int8 uint8/int8"],
    [{ specific_layer_config: { conv2: { activation: null } } }, "uint8/int8 float32/int8 uint8/int8 uint8/int8"],
    [
      {
        layer_type_config: { Conv: { weight: "Int4Spec" } },
        specific_layer_config: { conv1: { weight: "Int16Spec" } },
        exclude: ["conv3"],
      },
      "uint8/int16 uint8/int4 float32/float32 uint8/int8",
    ],
    [
      {
        activation: null,
        weight: null,
        specific_layer_config: { head: { activation: "UInt8Spec", weight: "Int8Spec" } },
      },
      "float32/float32 float32/float32 float32/float32 uint8/int8",
    ],
  ])("%j", async (params, formats) => {
    const result = await quantize({ ...PORTABLE, ...params });
    expect(result.coverage.layers.map(({ activation, weight }) => `${activation}/${weight}`).join(" ")).toBe(formats);
    expect(await result.sqnr()).toBeGreaterThan(/int4/.test(formats) ? 8 : 25);
  });

  it("keep an excluded layer from being quantized by the runtime, even behind a pool", async () => {
    const model = sketch({ x: [2, 4, 6, 6] }, (g) => {
      const pooled = g.op("MaxPool", [g.conv("x", 4, 4)], { kernel_shape: ints([2, 2]) });
      return g.op("Neg", [g.conv(g.conv(g.conv(g.conv(pooled, 4, 4), 4, 4), 4, 4), 4, 4)]);
    });
    const running = await optimized((await quantized(model, { exclude: ["Conv1", "Conv3"] })).bytes);
    expect([countOf(running, "Conv"), countOf(running, "QLinearConv")]).toEqual([2, 3]);
  });

  it.each<[unknown, RegExp]>([
    [{ layer_type_config: { conv: {} } }, /layer_type_config: "conv" matches no layer.*Conv/],
    [{ specific_layer_config: { "block.*": {} } }, /"block\.\*" matches no layer/],
    [{ exclude: ["conv{3..1}"] }, /must count upwards/],
    [{ exclude: ["^conv("] }, /regular expression/],
    [
      { exclude: ["conv1"], specific_layer_config: { "conv*": { weight: "Int4Spec" } } },
      /both match the layer "conv1"/,
    ],
    [
      {
        specific_layer_config: {
          conv1: { weight_params: { symmetric: true } },
          "c*": { weight_params: { symmetric: false } },
        },
      },
      /disagree on weight_params.symmetric/,
    ],
    [{ specific_layer_config: { conv1: { placement: "all" } } }, /specific_layer_config.conv1/],
    [{ weight: "Int7Spec" }, /weight/],
    [{ smooth_alfa: 0.5 }, /smooth_alpha/],
    [{ activation_params: { quant_granularity: "Channel" } }, /one scale per Tensor/],
    [{ activation_params: { percentile: 0.999 } }, /percentile/],
    [{ weight: "Float8Spec", weight_params: { symmetric: false } }, /always symmetric/],
    [{ weight: "Float8Spec", weight_params: { reduce_range: true } }, /no reduced range/],
  ])("refuse %j", async (params, message) => {
    await expect(quantize(params as Params)).rejects.toThrow(InputError);
    await expect(quantize(params as Params)).rejects.toThrow(message);
  });

  it("are refused for an operator that is never quantized, and warned of for one that the placement skips", async () => {
    const other = quantizerOf(sketch({ x: [4, 8] }, (g) => g.op("Exp", [g.op("Tanh", [g.dense("x", 8, 8)])])));
    const wide = { activation: "Int16Spec" } as const;
    await expect(other({ layer_type_config: { Exp: wide } })).rejects.toThrow(
      /always stay float: "Exp0" has the type Exp/,
    );
    expect((await other({ layer_type_config: { Tanh: wide } })).warnings).toEqual([
      expect.stringMatching(/"Tanh" has no effect/),
    ]);
    expect((await other({ layer_type_config: { Tanh: wide }, placement: "all" })).warnings).toEqual([]);
  });
});

describe("every parameter changes the model", () => {
  const model = sketch({ x: ["batch", 4, 8, 8] }, (g) => {
    const first = g.op("HardSwish", [g.op("Mul", [g.conv("x", 4, 16), g.random([16, 1, 1])])]);
    const second = g.op("Add", [
      g.conv(g.relu(g.conv(g.relu(g.conv(first, 16, 16)), 16, 16)), 16, 16),
      g.random([16, 8, 8]),
    ]);
    const joined = g.concat(1, g.op("Slice", [second, [0], [2], [1]]), g.conv("x", 4, 2));
    return g.op("Gemm", [g.op("Flatten", [g.conv(joined, 4, 4)]), g.random([32, 256])], { transB: int(1) });
  });
  const batches = [1, 2].map((seed) => ({ x: randomTensor([8, 4, 8, 8], seed, seed) }));
  const quantize = quantizerOf(model, batches);
  const expectChange = async (base: Params, changed: Params) =>
    expect(Buffer.compare((await quantize(base)).bytes, (await quantize(changed)).bytes)).not.toBe(0);

  const CHANGES: [change: Params, base?: Params][] = [
    [{ activation: "Int8Spec" }],
    [{ weight: null }],
    [{ cle_algo: "cle" }],
    [{ cle_params: { cle_steps: 1 } }, { cle_algo: "cle" }],
    [{ smooth_alpha: 0.8 }, { smooth_alpha: 0.3 }],
    [{ balance_channels: 1 }],
    [{ bias_correction: true }],
    [{ calib_size: 8 }],
    [{ placement: "inputs" }],
    [{ quantize_outputs: true }],
    [{ exclude: "Conv1" }],
    [{ specific_layer_config: { Conv1: { weight: "UInt8Spec" } } }],
    [{ layer_type_config: { Conv: { weight: "UInt8Spec" } } }],
    [{ OptimizeModel: false }],
    [{ FoldRelu: false }],
    [{ AlignConcat: true }],
    [{ AlignSlice: false }],
    [{ AlignEltwiseQuantType: false }],
    [{ compact: true }, { compact: false }],
    [{ dequantize_on_load: true }, { activation: null, dequantize_on_load: false }],
  ];
  it.each(CHANGES)("%j", (change, base = {}) => expectChange(base, { ...base, ...change }));

  it("of those above, or has tests of its own", () => {
    const covered = CHANGES.flatMap(([change]) => Object.keys(change));
    const elsewhere = /^(algorithms|kernel|contrib_ops|mixed_precision|\w+_params|use_external_data_format)$/;
    expect(Object.keys(paramsSchema.shape).filter((key) => !covered.includes(key) && !elsewhere.test(key))).toEqual([]);
  });

  const BOTH_SIDES: [change: SideParams, base?: SideParams][] = [
    [{ data_type: "Int16" }],
    [{ symmetric: true }, { symmetric: false }],
    [{ scale_type: "PowerOf2" }],
    [{ reduce_range: true }],
    [{ calibration_method: "MinMSE" }],
    [{ calibration_method: "Entropy" }, { data_type: "Int4" }],
    [{ percentile: 99 }, { calibration_method: "Percentile" }],
    [{ num_bins: 16 }, { calibration_method: "Percentile", percentile: 99 }],
    [{ num_bins: 256 }, { calibration_method: "Entropy", data_type: "Int4" }],
    [{ PercentileCandidates: [99] }, { calibration_method: "LayerwisePercentile" }],
    [{ max_percentile: 0.9 }, { calibration_method: "IFMR", symmetric: false }],
    [{ min_percentile: 0.9 }, { calibration_method: "IFMR", symmetric: false }],
    [{ search_range: [0.2, 0.5] }, { calibration_method: "IFMR" }],
    [{ search_step: 0.25 }, { calibration_method: "IFMR" }],
  ];
  it.each(BOTH_SIDES)("on either side, %j", async (change, base = {}) => {
    for (const side of ["activation_params", "weight_params"]) {
      await expectChange({ [side]: base }, { [side]: { ...base, ...change } });
    }
  });

  it.each<[SideParams, SideParams]>([
    [{ quant_granularity: "Channel" }, {}],
    [{ quant_granularity: "Group" }, { quant_granularity: "Channel" }],
    [{ group_size: 8 }, { quant_granularity: "Group" }],
    [{ reduce_range: "pairs" }, {}],
  ])("of weights, %j", (change, base) =>
    expectChange({ weight_params: base }, { weight_params: { ...base, ...change } }),
  );
});
