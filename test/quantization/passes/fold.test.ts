import { describe, expect, it } from "vitest";
import { float, int, ints, type Node, text } from "../../../src/onnx/graph.js";
import { floatTensor, int64Tensor } from "../../../src/onnx/tensor.js";
import { buildModel, node, randomTensor } from "../../support/models.js";
import { opsOf, prepared, scalar } from "./support.js";

const constants = {
  kernel: randomTensor([4, 4, 3, 3], 1),
  grouped: randomTensor([4, 2, 3, 3], 2),
  matrix: randomTensor([4, 4], 3),
  bias: randomTensor([4], 4),
  gain: randomTensor([4], 5, 0.1, 1),
  planes: randomTensor([4, 1, 1], 6, 0.1, 1),
  uneven: floatTensor([1, 1e-3, 1, 50], [4, 1, 1]),
  row: randomTensor([1, 4], 7),
  rows: randomTensor([3, 4], 8),
  half: scalar(0.5),
  one: scalar(1),
  far: scalar(-500),
  border: int64Tensor([0, 0, 1, 2, 0, 0, 0, 1]),
  channelPads: int64Tensor([0, 1, 0, 0, 0, -1, 0, 0]),
};
const [IMAGE, MATRIX, SEQUENCE] = [
  ["n", 4, 6, 6],
  [3, 4],
  ["n", 3, 4],
];

type Step = [op: string, inputs?: string[], attributes?: Node["attributes"]];

/** Each step reads the one before it, first unless "_" says where. */
function chain(shape: (string | number)[], steps: Step[], outputs?: string[]) {
  const nodes = steps.map(([op, others = [], attributes], at) => {
    const inputs = others.includes("_") ? others : ["_", ...others];
    const previous = at ? `n${at - 1}` : "x";
    return node(
      op,
      inputs.map((name) => (name === "_" ? previous : name)),
      `n${at}`,
      attributes,
    );
  });
  return buildModel({ inputs: { x: shape }, nodes, constants, outputs });
}

const conv: Step = ["Conv", ["kernel", "bias"]];
const padded: Step = ["Conv", ["kernel"], { pads: ints([1, 1, 1, 1]) }];
const norm: Step = ["BatchNormalization", ["gain", "bias", "bias", "gain"], { epsilon: float(0.01) }];
const groups = { group: int(2) };
const matMul: Step = ["MatMul", ["matrix"]];
const [times, plus]: Step[] = [
  ["Mul", ["half"]],
  ["Add", ["half"]],
];

const [channelsLast, channelsFirst] = [
  [0, 2, 3, 1],
  [0, 3, 1, 2],
].map((perm): Step => ["Transpose", [], { perm: ints(perm) }]);

const CASES: [string, (string | number)[], Step[], string][] = [
  ["BatchNorm into Conv", IMAGE, [padded, norm], "Conv"],
  ["BatchNorm into a grouped ConvTranspose", IMAGE, [["ConvTranspose", ["grouped"], groups], norm], "ConvTranspose"],
  ["BatchNorm into Gemm", MATRIX, [["Gemm", ["matrix"], { transB: int(1) }], norm], "Gemm"],
  ["BatchNorm into MatMul", MATRIX, [matMul, norm], "Gemm"],
  ["no BatchNorm over another axis", [2, 4, 4], [matMul, norm], "MatMul BatchNormalization"],
  ["arithmetic into Conv", IMAGE, [conv, ["Div", ["planes"]], ["Sub", ["planes", "_"]], ["Sub", ["half"]]], "Conv"],
  [
    "channels-last arithmetic into Conv",
    IMAGE,
    [conv, channelsLast, ["Add", ["bias"]], ["Mul", ["gain", "_"]], ["Relu"], channelsFirst, conv],
    "Conv Relu Conv",
  ],
  [
    "no constant along the height of a channels-last image",
    IMAGE,
    [conv, channelsLast, ["Mul", ["planes"]]],
    "Conv Mul Transpose",
  ],
  ["no Transposes that do not undo each other", IMAGE, [conv, channelsLast, channelsLast], "Conv Transpose Transpose"],
  ["no division by a tensor", IMAGE, [conv, ["Div", ["half", "_"]]], "Conv Div"],
  ["no constant along the width", IMAGE, [conv, ["Mul", ["gain"]]], "Conv Mul"],
  ["arithmetic into MatMul and its bias", SEQUENCE, [matMul, times, ["Add", ["bias"]], times, plus], "MatMul Add"],
  ["nothing into a bias per row", MATRIX, [["Gemm", ["matrix", "rows"]], times], "Gemm Mul"],
  ["layers that share constants", IMAGE, [conv, times, ["Relu"], conv, plus], "Conv Relu Conv"],
  ["arithmetic into BatchNorm", IMAGE, [norm, ["Mul", ["planes"]], plus], "BatchNormalization"],
  [
    "arithmetic into LayerNorm",
    SEQUENCE,
    [["LayerNormalization", ["gain", "bias"]], ["Mul", ["gain"]], plus],
    "LayerNormalization",
  ],
  [
    "forward into a grouped Conv",
    IMAGE,
    [
      ["Mul", ["planes"]],
      ["Add", ["planes"]],
      ["Conv", ["grouped"], groups],
    ],
    "Conv",
  ],
  ["forward into MatMul", SEQUENCE, [times, ["Add", ["bias"]], matMul, ["Add", ["bias"]]], "MatMul Add"],
  ["only the factor into a padded Conv", IMAGE, [times, plus, padded], "Add Conv"],
  ["only the factor under auto_pad", IMAGE, [norm, ["Conv", ["kernel"], { auto_pad: text("SAME_UPPER") }]], "Add Conv"],
  [
    "only the factor into ConvTranspose",
    IMAGE,
    [["Mul", ["planes"]], plus, ["ConvTranspose", ["grouped"], groups]],
    "Add ConvTranspose",
  ],
  ["no factors that even out channels", IMAGE, [["Mul", ["uneven"]], conv], "Mul Conv"],
  ["no shift that centres distant values", IMAGE, [["Add", ["far"]], conv], "Add Conv"],
  ["no constant that makes the channels", [2, 1, 6, 6], [["Mul", ["planes"]], conv], "Mul Conv"],
  [
    "a factor through a Transpose",
    SEQUENCE,
    [matMul, ["Add", ["bias"]], ["Transpose"], ["Div", ["half"]]],
    "MatMul Add Transpose",
  ],
  ["Pad into Conv", IMAGE, [["Pad", ["border"]], padded], "Conv"],
  ["no Pad with a value", IMAGE, [["Pad", ["border", "half"]], conv], "Pad Conv"],
  ["no Pad of channels", IMAGE, [["Pad", ["channelPads"]], conv], "Pad Conv"],
  [
    "away what does nothing",
    IMAGE,
    [["Identity"], ["Relu"], ["Dropout"], ["Mul", ["one"]], ["Cast", [], { to: int(1) }]],
    "Relu",
  ],
  ["MatMul and Add into Gemm", MATRIX, [matMul, ["Add", ["row", "_"]]], "Gemm"],
];

describe("folding", () => {
  it.each(CASES)("folds %s", async (_, shape, steps, ops) => {
    const original = chain(shape, steps);
    const model = await prepared(original);
    expect(opsOf(model)).toBe(ops);
    const names = model.graph.nodes.flatMap(({ name, aliases }) => [name, ...aliases]);
    expect(names.sort()).toEqual(original.graph.nodes.map(({ name }) => name));
  });

  it("keeps a layer's name and type", async () => {
    const [gemm] = (await prepared(chain(MATRIX, [times, matMul, norm]))).graph.nodes;
    expect(gemm).toMatchObject({ name: "n1", op: "Gemm", originalOp: "MatMul", outputs: ["n2"] });
  });

  it("leaves a tensor that something else reads", async () => {
    expect(opsOf(await prepared(chain(IMAGE, [conv, times, conv], ["n0", "n1", "n2"])))).toBe("Conv Mul Conv");
    const transposed = chain(SEQUENCE, [matMul, ["Transpose"], times], ["n0", "n2"]);
    expect(opsOf(await prepared(transposed))).toBe("MatMul Transpose Mul");
  });

  it("folds nothing without OptimizeModel", async () => {
    expect(opsOf(await prepared(chain(IMAGE, [conv, norm]), { optimize: false }))).toBe("Conv BatchNormalization");
  });

  it.each([
    ["bias", [4]],
    ["row", [4]],
    ["half", [4]],
    ["rows", [3, 4]],
  ])("folds a Gemm's alpha and beta, with the bias %s", async (bias, dims) => {
    const gemm: Step = ["Gemm", ["matrix", bias], { alpha: float(0.3), beta: float(-2) }];
    const { graph } = await prepared(chain(MATRIX, [gemm, gemm]), { optimize: false });
    for (const { attributes, inputs } of graph.nodes) {
      expect([attributes, graph.initializers.get(inputs[2])?.dims]).toEqual([{}, dims]);
    }
  });
});
