import { describe, expect, it } from "vitest";
import { int, ints } from "../../src/onnx/graph.js";
import { floatTensor } from "../../src/onnx/tensor.js";
import { randomTensor } from "../support/models.js";
import { countOf, PORTABLE, quantizerOf, randomBatches, worstSqnr } from "../support/quantizing.js";
import { type Sketch, sketch } from "../support/sketch.js";

const ROWS = [4, 5, 8];
const IMAGE = [4, 8, 4, 4];
const UNEVEN = [30, 1, 1, 0.5, 1, 1, 2, 1];
const uneven = (...dims: number[]) => floatTensor(UNEVEN, dims);
const wide = (g: Sketch) =>
  g.op("MatMul", [
    "x",
    floatTensor(
      randomTensor([64]).data.map((value, at) => value * UNEVEN[at % 8]),
      [8, 8],
    ),
  ]);
const wideConv = (g: Sketch, bias = g.random([8])) =>
  g.op("Conv", [
    "x",
    floatTensor(
      randomTensor([64]).data.map((value, at) => value * UNEVEN[at >> 3]),
      [8, 8, 1, 1],
    ),
    bias,
  ]);

describe("smoothing keeps float outputs", () => {
  it.each<[string, number[], number, (g: Sketch) => string | string[]]>([
    [
      "a LayerNorm read by two layers",
      ROWS,
      0,
      (g) => {
        const normal = g.op("LayerNormalization", ["x", uneven(8), g.random([8])]);
        return [g.dense(normal, 8, 4), g.dense(normal, 8, 6)];
      },
    ],
    [
      "a LayerNorm that a residual reads too",
      ROWS,
      1,
      (g) => {
        const normal = g.op("LayerNormalization", ["x", uneven(8)]);
        return g.op("Add", [normal, g.dense(normal, 8, 8)]);
      },
    ],
    [
      "a LayerNorm over two axes",
      ROWS,
      1,
      (g) => g.dense(g.op("LayerNormalization", ["x", g.random([5, 8])], { axis: int(1) }), 8, 4),
    ],
    ["a layer and a Relu", ROWS, 0, (g) => g.dense(g.relu(wide(g)), 8, 4)],
    ["a sum of two layers", ROWS, 0, (g) => g.dense(g.op("Add", [wide(g), g.dense("x", 8, 8)]), 8, 4)],
    [
      "a layer added to itself",
      ROWS,
      1,
      (g) => {
        const once = wide(g);
        return g.dense(g.op("Add", [once, once]), 8, 4);
      },
    ],
    [
      "a tensor that is also an output",
      ROWS,
      1,
      (g) => {
        const shown = wide(g);
        return [shown, g.dense(shown, 8, 4)];
      },
    ],
    ["a GELU", ROWS, 1, (g) => g.dense(g.op("Gelu", [wide(g)]), 8, 4)],
    [
      "a Conv, a pool and a grouped Conv",
      IMAGE,
      0,
      (g) => g.conv(g.op("MaxPool", [wideConv(g)], { kernel_shape: ints([2, 2]) }), 8, 8, { group: 2 }),
    ],
    [
      "a Conv and a grouped ConvTranspose",
      IMAGE,
      1,
      (g) => g.op("ConvTranspose", [wideConv(g), g.random([8, 3, 2, 2])], { group: int(2) }),
    ],
    [
      "a Conv, a HardSwish and a depthwise Conv",
      IMAGE,
      2,
      (g) => g.conv(g.op("HardSwish", [wideConv(g)]), 8, 8, { group: 8 }),
    ],
    [
      "a Conv whose bias is computed",
      IMAGE,
      0,
      (g) => g.op("Tanh", [wideConv(g, g.op("ReduceMax", ["x", [0, 2, 3]], { keepdims: int(0) }))]),
    ],
  ])("after %s", async (_, shape, addedMuls, draw) => {
    const model = sketch({ x: shape }, draw);
    const { network } = (await quantizerOf(model)({ smooth_alpha: 0.5, balance_channels: 1 })).plan;
    expect(await worstSqnr(model, network.model, randomBatches(model, 3)[2])).toBeGreaterThan(100);
    const inner = network.graph.nodes.filter(({ op, inputs }) => op === "Mul" && inputs[0] !== "x");
    expect(inner).toHaveLength(addedMuls);
  });
});

/** The large channel counts for no more than the others in the end. */
const evenedOut = (rest: number) =>
  randomTensor([8 * rest], 1).data.map((value, at) => value / UNEVEN[Math.floor(at / rest)]);

it("smooth_alpha wins back what an outlier channel costs, with no extra node", async () => {
  const draw = (g: Sketch) =>
    g.op("MatMul", [g.op("LayerNormalization", ["x", uneven(8)]), floatTensor(evenedOut(8), [8, 8])]);
  const quantize = quantizerOf(sketch({ x: ROWS }, draw));
  const [plain, smoothed] = [await quantize(), await quantize({ ...PORTABLE, smooth_alpha: 0.5 })];
  expect(await smoothed.sqnr()).toBeGreaterThan((await plain.sqnr()) + 10);
  expect(countOf(smoothed.model, "Mul")).toBe(0);
});

it("balance_channels does the same before a depthwise Conv", async () => {
  const draw = (g: Sketch) =>
    g.op("Conv", [g.relu(wideConv(g)), floatTensor(evenedOut(9), [8, 1, 3, 3])], { group: int(8) });
  const quantize = quantizerOf(sketch({ x: IMAGE }, draw));
  const [plain, balanced] = [await quantize(), await quantize({ ...PORTABLE, balance_channels: 1 })];
  expect(await balanced.sqnr()).toBeGreaterThan((await plain.sqnr()) + 10);
});

it("smooth_alpha evens out features in units that are millions apart", async () => {
  const units = [1, 1e3, 0.01, 5, 50, 1, 1, 3e4];
  const weights = randomTensor([64], 1).data.map((value, at) => value / units[at >> 3]);
  const model = sketch({ x: [64, 8] }, (g) => g.op("MatMul", ["x", floatTensor(weights, [8, 8])]));
  const batches = randomBatches(model).map(({ x }) => ({
    x: floatTensor(
      (x.data as Float32Array).map((value, at) => value * units[at % 8]),
      x.dims,
    ),
  }));
  expect(await (await quantizerOf(model, batches)({ ...PORTABLE, smooth_alpha: 0.5 })).sqnr()).toBeGreaterThan(30);
});
