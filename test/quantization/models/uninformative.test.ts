import { describe, expect, it } from "vitest";
import { int } from "../../../src/onnx/graph.js";
import { floatTensor, type Tensor } from "../../../src/onnx/tensor.js";
import type { Params } from "../../../src/quantization/config/params.js";
import { randomTensor } from "../../support/models.js";
import { PORTABLE, quantized, quantizerOf } from "../../support/quantizing.js";
import { sketch } from "../../support/sketch.js";

const filled = (dims: number[], value: number): Tensor => floatTensor(randomTensor(dims).data.fill(value), dims);
const [ROW, PLANES] = [
  [64, 16],
  [16, 4, 6, 6],
];
const rows = { x: ["batch", 16], state: ["batch", 16] };
const planes = { x: ["batch", 4, 6, 6], state: ["batch", 4, 6, 6] };
const cell = sketch(rows, (g) =>
  g.dense(g.op("Tanh", [g.op("Add", [g.dense("x", 16, 16), g.dense("state", 16, 16)])]), 16, 8),
);

const CASES = [
  { name: "a zero state", model: cell, dims: ROW, blank: filled(ROW, 0), says: "always 0" },
  { name: "a constant state", model: cell, dims: ROW, blank: filled(ROW, 0.5), says: "always 0.5" },
  {
    name: "a state that is joined to the input",
    model: sketch(rows, (g) => g.dense(g.concat(1, g.op("Mul", ["x", 0.2]), "state"), 32, 8)),
    dims: ROW,
    blank: filled(ROW, 0),
    says: "always 0",
  },
  {
    name: "a state that two Convs read in turn",
    model: sketch(planes, (g) => g.op("Add", [g.conv("x", 4, 4), g.conv(g.relu(g.conv("state", 4, 4)), 4, 4)])),
    dims: PLANES,
    blank: filled(PLANES, 0),
    says: "always 0",
  },
  {
    name: "an empty cache",
    model: sketch({ x: ["batch", 3, 16], state: ["batch", "steps", 16] }, (g) =>
      g.op("Add", [g.dense("x", 16, 16), g.op("ReduceSum", [g.dense("state", 16, 16), [1]], { keepdims: int(1) })]),
    ),
    dims: [32, 3, 16],
    blank: filled([32, 0, 16], 0),
    says: "empty",
  },
];

const SCHEMES: Params[] = [
  {},
  { placement: "all", smooth_alpha: 0.5, balance_channels: 0.75, algorithms: "gptq" },
  { cle_algo: "output_error", activation_params: { calibration_method: "OutputError" }, bias_correction: true },
  { kernel: "dynamic", smooth_alpha: 0.75, algorithms: "gptq", gptq_params: { sequential: false } },
  { kernel: "dynamic_per_token", algorithms: "awq" },
];

describe("calibration data that says nothing of a tensor", () => {
  it.each(CASES)("$name is named, and the model is right on other values", async ({ model, dims, blank, says }) => {
    const quantize = quantizerOf(model, [{ x: randomTensor(dims, "x"), state: blank }]);
    for (const scheme of SCHEMES) {
      const result = await quantize({ ...PORTABLE, ...scheme });
      expect(result.warnings.join()).toContain(`"state" is ${says}`);
      const feeds = { x: randomTensor(dims, "x"), state: randomTensor(dims, "state") };
      expect(await result.sqnr(feeds), JSON.stringify(scheme)).toBeGreaterThan(32);
      expect(result.coverage.layers.map(({ weight }) => weight)).not.toContain("float32");
    }
  });

  it("trusts an input that varies only from one batch to the next", async () => {
    const batches = [0, 1].map((value) => ({ x: randomTensor(ROW), state: filled(ROW, value) }));
    const { warnings, coverage } = await quantized(cell, PORTABLE, batches);
    expect([warnings, coverage.layers.map(({ activation }) => activation)]).toEqual([[], Array(3).fill("uint8")]);
  });

  it("trusts a mask of ones, and noise that a constant setting scales", async () => {
    const model = sketch({ x: ["batch", 16], mask: ["batch", 1], settings: [2] }, (g) => {
      const masked = g.op("Mul", ["x", g.op("Mul", ["mask", "mask"])]);
      const zeros = g.op("Expand", [0, g.op("Shape", ["x"])]);
      const noise = g.op("Mul", [g.op("RandomNormalLike", [zeros]), g.op("Slice", ["settings", [0], [1]])]);
      return [g.dense(masked, 16, 8), g.dense(noise, 16, 8)];
    });
    const batch = { x: randomTensor(ROW), mask: filled([64, 1], 1), settings: filled([2], 0.8) };
    const { warnings, coverage } = await quantized(model, PORTABLE, [batch]);
    expect([warnings, coverage.layers.map(({ activation }) => activation)]).toEqual([[], ["uint8", "uint8"]]);
  });

  it("trusts a constant that is computed from a shape", async () => {
    const model = sketch({ x: ["batch", 16] }, (g) =>
      g.op("Add", [g.dense("x", 16, 8), g.dense(g.op("Expand", [2, g.op("Shape", ["x"])]), 16, 8)]),
    );
    expect((await quantized(model)).warnings).toEqual([]);
  });
});
