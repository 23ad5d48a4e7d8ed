import { describe, expect, it } from "vitest";
import { createNode, float, int, ints, type Node, text } from "../../../src/onnx/graph.js";
import { floatTensor, int64Tensor } from "../../../src/onnx/tensor.js";
import { buildModel, node, randomTensor } from "../../support/models.js";
import { opsOf, prepared, randomFeeds } from "./support.js";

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
  signalShape: int64Tensor([1, 4, 30, 1]),
};
const one = (op: string, attributes: Node["attributes"] = {}, ...more: string[]) => [
  node(op, ["x", ...more], "y", attributes),
];
const pads = ints([0, 0, 1, 2, 0, 0, 3, 0]);

const CASES: [string, number, Node[]][] = [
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

describe("opset upgrade", () => {
  it.each(CASES)("converts %s from opset %i", async (_, opset, nodes) => {
    const model = await prepared(buildModel({ inputs, constants, nodes, opset }), { optimize: false });
    expect(model.opset).toBe(21);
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
