import { describe, expect, it } from "vitest";
import { int, ints, type Model, type Node } from "../../src/onnx/graph.js";
import { GraphIndex } from "../../src/onnx/graph-index.js";
import { floatTensor, int64Tensor, type Tensor } from "../../src/onnx/tensor.js";
import { equalize } from "../../src/quantization/algorithms/cle.js";
import {
  inputChannelMaxima,
  type LinearLayer,
  linearLayer,
  outputChannelMaxima,
} from "../../src/quantization/ops/linear-layer.js";
import { buildModel, node, randomTensor } from "../support/models.js";
import { expectSameOutputs, randomFeeds, scalar } from "./passes/support.js";

/** Weights whose four rows differ widely in size. */
function uneven(dims: number[], sizes = [0.01, 1, 30, 0.2]) {
  const { data } = randomTensor(dims, dims.join());
  return floatTensor(
    data.map((value, at) => value * sizes[Math.floor((4 * at) / data.length)]),
    dims,
  );
}

const constants = {
  first: uneven([4, 4, 1, 1]),
  depthwise: uneven([4, 1, 3, 3], [5, 0.1, 0.1, 1]),
  last: randomTensor([4, 4, 3, 3], 1),
  grouped: randomTensor([4, 2, 3, 3], 2),
  matrix: uneven([4, 4]),
  other: randomTensor([4, 4], 3),
  bias: randomTensor([4], 4),
  slopes: randomTensor([4, 1, 1], 5),
  zero: scalar(0),
  six: scalar(6),
  pads: int64Tensor([0, 0, 1, 1, 0, 0, 1, 1]),
  twice: floatTensor([1, 1, 2, 2]),
};

type Step = [op: string, inputs?: string[], attributes?: Node["attributes"]];

function chain(steps: Step[], changed: Record<string, Tensor> = {}, outputs?: string[]) {
  const nodes = steps.map(([op, others = [], attributes], at) =>
    node(op, [at ? `n${at - 1}` : "x", ...others], `n${at}`, attributes),
  );
  return buildModel({ inputs: { x: [2, 4, 6, 4] }, nodes, constants: { ...constants, ...changed }, outputs });
}

function layersOf({ graph }: Model) {
  return graph.nodes.flatMap((each): LinearLayer | [] => linearLayer(graph, new GraphIndex(graph), each) ?? []);
}

/** How far apart, as a ratio, the ranges are that neighbouring layers give one channel. */
function imbalance(model: Model) {
  const layers = layersOf(model);
  const ratios = layers.slice(1).flatMap((layer, at) => {
    const read = inputChannelMaxima(layer);
    return Array.from(outputChannelMaxima(layers[at]), (range, channel) => range / read[channel]);
  });
  return Math.max(...ratios.flatMap((ratio) => [ratio, 1 / ratio]));
}

const [first, last, relu]: Step[] = [["Conv", ["first", "bias"]], ["Conv", ["last"]], ["Relu"]];
const triple: Step[] = [first, relu, ["Conv", ["depthwise"], { group: int(4), pads: ints([1, 1, 1, 1]) }], relu, last];

describe("equalize", () => {
  it.each<[string, Step[]]>([
    ["Relu", [first, relu, last]],
    ["PRelu, LeakyRelu and an open Clip", [first, ["PRelu", ["slopes"]], ["LeakyRelu"], ["Clip", ["zero"]], last]],
    [
      "Pad, MaxPool and Resize",
      [first, ["Pad", ["pads"]], ["MaxPool", [], { kernel_shape: ints([2, 2]) }], ["Resize", ["", "twice"]], last],
    ],
    ["a grouped Conv", [first, relu, ["Conv", ["grouped"], { group: int(2) }]]],
    [
      "a grouped ConvTranspose",
      [["ConvTranspose", ["grouped", "bias"], { group: int(2) }], relu, ["ConvTranspose", ["first"]]],
    ],
    ["a classifier's head", [first, relu, ["GlobalAveragePool"], ["Flatten"], ["Gemm", ["other"], { transB: int(1) }]]],
    ["MatMuls", [["MatMul", ["other"]], ["Add", ["bias"]], relu, ["MatMul", ["matrix"]]]],
    ["a depthwise triple", triple],
  ])("evens out ranges across %s, and keeps the outputs", async (_, steps) => {
    const original = chain(steps);
    const { model, pairs } = equalize(original, -1);
    expect(pairs).toBe(layersOf(original).length - 1);
    expect(imbalance(original)).toBeGreaterThan(5);
    expect(imbalance(model)).toBeLessThan(1.02);
    expect(original).toEqual(chain(steps));
    await expectSameOutputs(original, model, randomFeeds(original));
  });

  it.each<[string, Model]>([
    ["Clip(0, 6)", chain([first, ["Clip", ["zero", "six"]], last])],
    ["Sigmoid", chain([first, ["Sigmoid"], last])],
    ["a Pad with a value", chain([first, ["Pad", ["pads", "six"]], last])],
    ["a residual Add", chain([first, ["Add", ["x"]], last])],
    ["a model output", chain([first, relu, last], {}, ["n1", "n2"])],
    ["a MatMul over the width", chain([first, relu, ["MatMul", ["matrix"]]])],
  ])("skips a pair with %s between", (_, original) => {
    expect(equalize(original, -1)).toEqual({ model: original, pairs: 0, inputDivisors: new Map() });
  });

  it("rescales every layer that reads a channel", async () => {
    const original = chain([first, relu, last], {}, ["n2", "branch"]);
    original.graph.nodes.push(node("Conv", ["n1", "grouped"], "branch", { group: int(2) }));
    const { model, pairs } = equalize(original, -1);
    expect(pairs).toBe(2);
    await expectSameOutputs(original, model, randomFeeds(original));
  });

  it("leaves a dead channel's bias as it is", async () => {
    const original = chain([first, relu, last], { first: uneven([4, 4, 1, 1], [0, 1e-12, 30, 1]) });
    const { model } = equalize(original, -1);
    expect(layersOf(model)[0].bias?.values.slice(0, 2)).toEqual(constants.bias.data.slice(0, 2));
    await expectSameOutputs(original, model, randomFeeds(original));
  });

  it("stops after the steps it was given", () => {
    const [none, one, two] = [0, 1, 2].map((steps) => imbalance(equalize(chain(triple), steps).model));
    expect(none).toBe(imbalance(chain(triple)));
    expect(two).toBeLessThan(one);
    expect(two).toBeGreaterThan(1.02);
  });
});
