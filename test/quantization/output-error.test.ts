import { describe, expect, it } from "vitest";
import { ints } from "../../src/onnx/graph.js";
import { floatTensor, type Tensor } from "../../src/onnx/tensor.js";
import type { Params } from "../../src/quantization/config/params.js";
import { randomTensor } from "../support/models.js";
import { quantized, quantizerOf, worstSqnr } from "../support/quantizing.js";
import { type Sketch, sketch } from "../support/sketch.js";

const IMAGE = [4, 4, 6, 6];
const SIZES = [0.05, 1, 8, 0.3];
const batches = Array.from({ length: 16 }, (_, at) => ({ x: randomTensor(IMAGE, at) }));
const unseen = { x: randomTensor(IMAGE, "unseen") };

/** A Conv whose input and output channels come in the given units. */
function conv(g: Sketch, x: string, from = [1, 1, 1, 1], to = [1, 1, 1, 1]) {
  const { data, dims } = randomTensor([4, 4, 3, 3], x, 0.2);
  const weight = data.map((value, at) => (value * to[Math.floor(at / 36)]) / from[Math.floor(at / 9) % 4]);
  return g.op("Conv", [x, floatTensor(weight, dims), floatTensor(to.map((size) => size / 4))], {
    pads: ints([1, 1, 1, 1]),
  });
}

/** A residual block whose stream has channels of very different sizes. */
function residual(tail: (g: Sketch, stream: string) => string | string[]) {
  return sketch({ x: IMAGE }, (g) => {
    const first = g.relu(conv(g, "x", undefined, SIZES));
    const branch = conv(g, g.relu(conv(g, first, SIZES)), undefined, SIZES);
    return tail(g, g.relu(g.op("Add", [first, branch])));
  });
}

describe("cle_algo: output_error", () => {
  const EQUALIZED: Params = { cle_algo: "output_error", weight: null };

  it("evens out a residual stream, which cle cannot", async () => {
    const quantize = quantizerOf(
      residual((g, stream) => conv(g, stream, SIZES)),
      batches,
    );
    const plain = await (await quantize({ cle_algo: "cle", weight: null })).sqnr(unseen);
    expect(await (await quantize(EQUALIZED)).sqnr(unseen)).toBeGreaterThan(plain + 12);
  });

  it.each<[string, boolean, Parameters<typeof residual>[0]]>([
    ["a classifier", true, (g, x) => g.dense(g.op("Flatten", [g.op("GlobalAveragePool", [x])]), 4, 3)],
    ["another operator, after pooling", true, (g, x) => g.op("Tanh", [g.op("ReduceMean", [x, [-1, -2]])])],
    ["a depthwise Conv", true, (g, x) => g.conv(x, 4, 4, { group: 4 })],
    ["a grouped Conv", true, (g, x) => g.conv(x, 4, 6, { group: 2 })],
    ["another operator", false, (g, x) => g.op("Tanh", [x])],
    ["a mean over channels", false, (g, x) => g.op("ReduceMean", [x, [1, 2]])],
    ["an Add of the input", false, (g, x) => conv(g, g.op("Add", [x, "x"]))],
    ["the user", false, (g, x) => [x, conv(g, x)]],
  ])("keeps the float results when the stream is read by %s", async (_, rescaled, tail) => {
    const model = residual(tail);
    const { network } = (await quantized(model, EQUALIZED, batches)).plan;
    expect(await worstSqnr(model, network.model, unseen)).toBeGreaterThan(100);
    const before = model.graph.initializers.get("c0") as Tensor;
    expect(String(network.graph.initializers.get("c0")?.data) !== String(before.data)).toBe(rescaled);
  });
});

describe("calibration_method: OutputError", () => {
  /** Four-bit inputs, of which the first column is three times as large as the others. */
  async function sqnrs(weights: number[], ...methods: ("MinMax" | "MinMSE" | "OutputError")[]) {
    const model = sketch({ x: [8192, 16] }, (g) => g.op("MatMul", ["x", floatTensor(weights, [16, 1])]));
    const feeds = (seed: number) => {
      const { data, dims } = randomTensor([8192, 16], seed);
      return {
        x: floatTensor(
          data.map((value, at) => (at % 16 ? value : 3 * value)),
          dims,
        ),
      };
    };
    const quantize = quantizerOf(model, [feeds(0)]);
    const results: number[] = [];
    for (const calibration_method of methods) {
      const params: Params = { weight: null, activation: "UInt4Spec", activation_params: { calibration_method } };
      results.push(await (await quantize(params)).sqnr(feeds(4)));
    }
    return results;
  }

  it("clips large values that the output ignores", async () => {
    const [minMax, minMse, output] = await sqnrs([0, ...Array(15).fill(1)], "MinMax", "MinMSE", "OutputError");
    expect(output).toBeGreaterThan(Math.max(minMax, minMse) + 2);
  });

  it("keeps large values that the output reads", async () => {
    const [minMse, output] = await sqnrs([1, ...Array(15).fill(0)], "MinMSE", "OutputError");
    expect(output).toBeGreaterThan(minMse + 2);
  });

  it("is refused for weights and for floating-point formats", async () => {
    const model = residual((_, stream) => stream);
    const method = { calibration_method: "OutputError" } as const;
    await expect(quantized(model, { weight_params: method })).rejects.toThrow(/weight_params: .* integer activations/);
    await expect(quantized(model, { activation: "Float8Spec", activation_params: method })).rejects.toThrow(
      /integer activations/,
    );
  });
});
