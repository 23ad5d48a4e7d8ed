import { describe, expect, it } from "vitest";
import { createNode, float, int, ints, type Node, text } from "../../../src/onnx/graph.js";
import { restoreOpset } from "../../../src/onnx/opsets/downgrade.js";
import { floatTensor, int64Tensor } from "../../../src/onnx/tensor.js";
import { buildModel, node, randomTensor } from "../../support/models.js";
import { expectSameOutputs, opsOf, prepared, randomFeeds } from "./support.js";

const inputs = { x: [1, 4, 5, 6] };
const constants = {
  up: floatTensor([1, 1, 1.7, 2]),
  down: floatTensor([1, 1, 0.7, 0.6]),
  empty: floatTensor([]),
  sizes: int64Tensor([1, 4, 7, 9]),
  four: randomTensor([4], 1, 0.1, 1),
  indices: int64Tensor([3, 1], [1, 1, 1, 2]),
  updates: floatTensor([7, 8], [1, 1, 1, 2]),
  boxes: floatTensor([0.5, 1, 4, 3], [1, 4]),
  batches: int64Tensor([0]),
  grid: randomTensor([1, 3, 3, 2], 2, 0.5),
  mixed: floatTensor([1, 1, 0.7, 1.5]),
  perElement: randomTensor([4, 5, 6], 3, 0.1, 1),
  states: randomTensor([4, 6], 4),
  sequences: int64Tensor([4, 5, 6]),
  lengths: int64Tensor([5, 2, 1, 4]),
  images: int64Tensor([2, 2, 5, 6]),
  two: int64Tensor([2]),
  zero: int64Tensor([0]),
  signalShape: int64Tensor([1, 4, 30, 1]),
};
const one = (op: string, attributes: Node["attributes"] = {}, ...more: string[]) => [
  node(op, ["x", ...more], "y", attributes),
];
const pads = ints([0, 0, 1, 2, 0, 0, 3, 0]);

const floats = (...value: number[]) => ({ kind: "floats" as const, value });

function scan(lengths: string, direction: number) {
  const nodes = [node("Add", ["total", "step"], "sum"), node("Tanh", ["sum"], "next"), node("Neg", ["sum"], "seen")];
  const { graph } = buildModel({ inputs: { total: [6], step: [6] }, nodes });
  const outputs = ["next", "seen"].map((name) => ({ name, type: "float32" as const, shape: [6] }));
  const body = { kind: "graph" as const, value: { ...graph, outputs } };
  const attributes = { body, num_scan_inputs: int(1), directions: ints([direction]) };
  return [
    node("Reshape", ["x", "sequences"], "steps"),
    createNode("Scan", [lengths, "states", "steps"], ["last", "all"], attributes),
  ];
}

const halfPixel = (mode: string, rounding: string, ...inputs: string[]): [string, number, Node[]] => {
  const modes = { mode: text(mode), nearest_mode: text(rounding) };
  const attributes = { ...modes, coordinate_transformation_mode: text("tf_half_pixel_for_nn") };
  return [`tf_half_pixel_for_nn, ${mode}, ${rounding}, ${inputs}`, 11, one("Resize", attributes, "empty", ...inputs)];
};

const CASES: [string, number, Node[]][] = [
  ["Resize up and down", 10, one("Resize", {}, "mixed")],
  ["Resize by computed scales", 10, [node("Abs", ["mixed"], "scales"), ...one("Resize", {}, "scales")]],
  ...["floor", "ceil", "round_prefer_floor", "round_prefer_ceil"].flatMap((rounding) => [
    halfPixel("nearest", rounding, "mixed"),
    halfPixel("nearest", rounding, "empty", "sizes"),
  ]),
  halfPixel("linear", "floor", "up"),
  ["Affine", 8, one("Affine", { alpha: float(1.5), beta: float(-1) })],
  ["ImageScaler", 8, one("ImageScaler", { scale: float(0.5), bias: floats(1, 2, 3, 4) })],
  ["Crop", 8, one("Crop", { border: ints([1, 2, 0, 1]) })],
  ["Crop to a size", 7, one("Crop", { border: ints([1, 2, 0, 0]), scale: ints([2, 3]) })],
  ["Scale", 8, one("Scale", { scale: float(3) })],
  ["ScaledTanh", 8, one("ScaledTanh", { alpha: float(2), beta: float(0.3) })],
  ["ParametricSoftplus", 8, one("ParametricSoftplus", { alpha: float(2), beta: float(0.3) })],
  ["DynamicSlice", 9, one("DynamicSlice", {}, "zero", "two", "two")],
  ["MeanVarianceNormalization", 8, one("MeanVarianceNormalization", { across_channels: int(1) })],
  [
    "the mean alone, of two images",
    8,
    [
      node("Reshape", ["x", "images"], "both"),
      node("MeanVarianceNormalization", ["both"], "y", { normalize_variance: int(0) }),
    ],
  ],
  ["BatchNorm of each element", 7, one("BatchNormalization", { spatial: int(0) }, ...Array(4).fill("perElement"))],
  [
    "Resize with computed empty scales",
    11,
    [node("Abs", ["empty"], "none"), ...one("Resize", {}, "none", "none", "sizes")],
  ],
  ["Scan", 8, scan("", 0)],
  ["Scan backwards with lengths", 8, scan("lengths", 1)],
  ["Clip", 7, one("Clip", { min: float(-1), max: float(0.5) })],
  ["Clip with only a maximum", 10, one("Clip", { max: float(0.5) })],
  ["Slice", 9, one("Slice", { starts: ints([1, -3]), ends: ints([2 ** 63, -1]), axes: ints([1, 3]) })],
  ["Slice without axes", 7, one("Slice", { starts: ints([0, 1]), ends: ints([1, 3]) })],
  ["Squeeze", 11, one("Squeeze", { axes: ints([0]) })],
  ["Squeeze without axes", 7, one("Squeeze")],
  ["Unsqueeze", 12, one("Unsqueeze", { axes: ints([1, -1]) })],
  ["Split", 7, [createNode("Split", ["x"], ["a", "b"], { axis: int(1), split: ints([1, 3]) })]],
  ["Split into equal parts", 13, [createNode("Split", ["x"], ["a", "b", "c"], { axis: int(3) })]],
  ["Pad", 10, one("Pad", { pads, value: float(2) })],
  ["Pad by reflection", 7, one("Pad", { pads, mode: text("reflect") })],
  ["ReduceSum", 12, one("ReduceSum", { axes: ints([1]), keepdims: int(0) })],
  ["ReduceMean", 17, one("ReduceMean", { axes: ints([2, 3]) })],
  ["ReduceMax over everything", 7, one("ReduceMax")],
  ["ReduceL2", 11, one("ReduceL2", { axes: ints([-1]) })],
  ["Upsample", 7, one("Upsample", { scales: { kind: "floats", value: [1, 1, 2, 3] } })],
  ["linear Upsample", 9, one("Upsample", { mode: text("linear") }, "up")],
  ["Resize up", 10, one("Resize", {}, "up")],
  ["Resize down", 10, one("Resize", {}, "down")],
  ["linear Resize", 10, one("Resize", { mode: text("linear") }, "down")],
  ["Resize with empty scales", 11, one("Resize", {}, "empty", "empty", "sizes")],
  ["Softmax over several axes", 11, one("Softmax")],
  ["LogSoftmax", 7, one("LogSoftmax", { axis: int(2) })],
  ["Hardmax", 12, one("Hardmax", { axis: int(-2) })],
  ["TopK", 9, [createNode("TopK", ["x"], ["values", "places"], { k: int(2) })]],
  ["Dropout", 7, one("Dropout", { ratio: float(0.5) })],
  ["BatchNormalization", 7, one("BatchNormalization", { spatial: int(1) }, "four", "four", "four", "four")],
  ["Scatter", 9, one("Scatter", { axis: int(3) }, "indices", "updates")],
  ["RoiAlign", 10, one("RoiAlign", { output_height: int(2) }, "boxes", "batches")],
  ["GridSample", 16, one("GridSample", { mode: text("bicubic") }, "grid")],
  ["DFT", 17, [node("Reshape", ["x", "signalShape"], "signal"), node("DFT", ["signal"], "y")]],
  [
    "Pad of doubles",
    9,
    [node("Cast", ["x"], "wide", { to: int(11) }), node("Pad", ["wide"], "y", { pads, value: float(1) })],
  ],
];

/** The cases whose converted nodes need a newer opset than their own. */
const RAISED = new Map([
  ["LogSoftmax", 8],
  ["Pad of doubles", 11],
  ["Scan", 9],
  ["Scan backwards with lengths", 11],
]);

describe("opset upgrade", () => {
  it.each(CASES)("converts %s from opset %i, and back", async (name, opset, nodes) => {
    const original = buildModel({ inputs, constants, nodes, opset });
    const model = await prepared(original, { optimize: false });
    expect(model.opset).toBe(21);
    const restored = restoreOpset(model, new Map());
    expect(restored.opset).toBe(RAISED.get(name) ?? opset);
    await expectSameOutputs(original, restored, randomFeeds(original));
  });

  it("leaves a Softmax over the last axis as one node", async () => {
    const model = await prepared(buildModel({ inputs, nodes: one("Softmax", { axis: int(3) }), opset: 9 }));
    expect(opsOf(model)).toBe("Softmax");
  });

  it("keeps a newer opset", async () => {
    expect((await prepared(buildModel({ inputs, nodes: one("Relu"), opset: 22 }))).opset).toBe(22);
  });

  it.each([0, 1])("converts the bodies of an If, which read outer tensors (branch %i)", async (branch) => {
    const body = (last: Node) => ({ kind: "graph" as const, value: buildModel({ inputs: {}, nodes: [last] }).graph });
    const original = buildModel({
      inputs: { ...inputs, flag: { type: "bool", shape: [] } },
      nodes: [
        node("Relu", ["x"], "positive"),
        node("Identity", ["positive"], "outer"),
        node("If", ["flag"], "y", {
          then_branch: body(node("Clip", ["outer"], "clipped", { max: float(1) })),
          else_branch: body(node("Softmax", ["outer"], "soft")),
        }),
      ],
      opset: 9,
    });
    const flag = { type: "bool" as const, dims: [], data: Uint8Array.of(branch) };
    expect(opsOf(await prepared(original, { feeds: { ...randomFeeds(original), flag } }))).toBe("Relu If");
  });
});
