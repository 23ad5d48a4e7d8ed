import { describe, expect, test } from "vitest";
import type { Dataset } from "../../src/data/core/dataset.js";
import { float, int, ints, type Model, type Node, text } from "../../src/onnx/graph.js";
import { type FloatTensor, floatTensor, int64Tensor, type Tensor } from "../../src/onnx/tensor.js";
import { type BatchGradients, outputGradients } from "../../src/quantization/gradients/output-gradients.js";
import { Network } from "../../src/quantization/ops/network.js";
import { prepareModel } from "../../src/quantization/passes/prepare.js";
import type { Tensors } from "../../src/runtime/session.js";
import { UNCONTROLLED } from "../../src/util/control.js";
import { datasetOf, randomTensor, runModel } from "../support/models.js";
import { type Sketch, sketch } from "../support/sketch.js";

async function measure(source: Model, data: Dataset, gradients: string[], seed = 0) {
  const { model, tensors } = await prepareModel(source, {
    optimize: false,
    runtime: "cpu",
    sample: data.batch(0).feeds,
  });
  const options = { data, seed, runtime: "cpu", control: UNCONTROLLED };
  const batches: BatchGradients[] = [];
  const wanted = { values: gradients, gradients };
  for await (const batch of outputGradients(new Network(model, tensors), wanted, options)) batches.push(batch);
  return batches;
}

const dot = (a: Tensor | undefined, b: Tensor | undefined) =>
  (a as FloatTensor).data.reduce((sum, value, at) => sum + value * (b as FloatTensor).data[at], 0);

const moved = (x: Tensor, direction: FloatTensor, step: number) =>
  floatTensor(
    direction.data.map((value, at) => Number(x.data[at]) + step * value),
    x.dims,
  );

/** The shapes of the inputs a, b and c, and the graph. */
type Case = [shapes: number[][], draw: (g: Sketch) => string];
type Operands = Parameters<Sketch["op"]>[1];

const IMAGE = [2, 4, 7, 6];
const one = (op: string, rest: Operands = [], attributes: Node["attributes"] = {}): Case => [
  [IMAGE],
  (g) => g.op(op, ["a", ...rest], attributes),
];
const all = (op: string, shapes: number[][], attributes: Node["attributes"] = {}): Case => [
  shapes,
  (g) => g.op(op, ["a", "b", "c"].slice(0, shapes.length), attributes),
];
const positive = (g: Sketch, x: string) => g.op("Add", [g.op("Mul", [x, x]), 0.5]);
const each = (ops: string, make: (op: string) => Case) =>
  Object.fromEntries(ops.split(" ").map((op) => [op, make(op)]));

const WINDOW = { kernel_shape: ints([3, 3]), strides: ints([2, 2]), pads: ints([1, 0, 1, 1]) };
const DOUBLED = floatTensor([1, 1, 2, 2]);

// biome-ignore format: one case to a line
const CASES: Record<string, Case> = {
  ...each("Neg Abs Exp Sin Cos Erf Tanh Sigmoid Softplus Gelu Relu LeakyRelu Elu HardSigmoid HardSwish", one),
  ...each("Softmax LogSoftmax LpNormalization GlobalAveragePool GlobalMaxPool Flatten Transpose Trilu", one),
  ...each("Log Sqrt Reciprocal", (op) => [[IMAGE], (g) => g.op(op, [positive(g, "a")])]),
  ...each("Add Sub Mul Min Max Sum Mean", (op) => all(op, [[2, 1, 3], [4, 1]])),
  ...each("Div Pow", (op) => [[[2, 1, 3], [4, 1]], (g) => g.op(op, [positive(g, "a"), positive(g, "b")])]),
  ...each("ReduceSum ReduceMean ReduceMax ReduceMin", (op) => one(op, [[1, -1]], { keepdims: int(0) })),
  ...each("ReduceSumSquare ReduceL1 ReduceL2 ReduceLogSumExp", (op) => one(op, [[2]])),
  ...each("MaxPool AveragePool", (op) => one(op, [], WINDOW)),
  "ReduceMean of everything": one("ReduceMean", [], { keepdims: int(0) }),
  "Gelu with tanh": one("Gelu", [], { approximate: text("tanh") }),
  "Softmax over channels": one("Softmax", [], { axis: int(1) }),
  Square: one("Pow", [2]),
  Clip: one("Clip", [-0.5, 1]),
  PRelu: all("PRelu", [IMAGE, [4, 1, 1]]),
  Where: [[[2, 3], [3]], (g) => g.op("Where", [g.op("Greater", ["a", 0]), "a", "b"])],
  LayerNormalization: all("LayerNormalization", [IMAGE, [7, 6], [7, 6]], { axis: int(2) }),
  InstanceNormalization: [[IMAGE], (g) => g.op("InstanceNormalization", ["a", g.random([4]), g.random([4])])],
  GroupNormalization: [[IMAGE], (g) => g.op("GroupNormalization", ["a", g.random([4]), g.random([4])], { num_groups: int(2) })],
  BatchNormalization: [[IMAGE], (g) => g.op("BatchNormalization", ["a", g.random([4]), g.random([4]), g.random([4]), g.random([4], 0.1, 2)])],
  "MatMul by a matrix": all("MatMul", [[2, 3, 4], [4, 5]]),
  "MatMul with broadcasting": all("MatMul", [[2, 1, 3, 4], [3, 4, 5]]),
  Gemm: all("Gemm", [[3, 4], [4, 5], [5]], { alpha: float(2), beta: float(3) }),
  "Gemm transposed": all("Gemm", [[4, 3], [5, 4]], { transA: int(1), transB: int(1) }),
  Conv: all("Conv", [IMAGE, [6, 4, 3, 3], [6]], WINDOW),
  "Conv in groups, dilated": all("Conv", [IMAGE, [6, 2, 2, 3]], { group: int(2), dilations: ints([2, 1]), strides: ints([3, 2]) }),
  "Conv in one dimension": all("Conv", [[2, 3, 9], [4, 3, 2]]),
  ...each("SAME_UPPER SAME_LOWER", (pad) => [[IMAGE], (g) => g.op("Conv", ["a", g.random([3, 4, 3, 3])], { auto_pad: text(pad), strides: ints([2, 2]) })]),
  ConvTranspose: [[IMAGE], (g) => g.op("ConvTranspose", ["a", g.random([4, 3, 3, 3])], { ...WINDOW, output_padding: ints([1, 0]) })],
  "AveragePool that counts padding": one("AveragePool", [], { ...WINDOW, count_include_pad: int(1), ceil_mode: int(1) }),
  Reshape: one("Reshape", [[0, -1, 3]]),
  Permutation: one("Transpose", [], { perm: ints([0, 2, 3, 1]) }),
  Expand: [[[3, 1]], (g) => g.op("Expand", ["a", [2, 3, 4]])],
  Concat: all("Concat", [[2, 1], [2, 3], [2, 2]], { axis: int(-1) }),
  Split: [[IMAGE], (g) => g.many("Split", ["a", [1, 2, 1]], 3, { axis: int(1) })[1]],
  Slice: one("Slice", [[5, 1], [0, 9], [2, 3], [-2, 2]]),
  Gather: one("Gather", [[1, 1, -1]], { axis: int(2) }),
  Tile: one("Tile", [[1, 2, 1, 2]]),
  Pad: one("Pad", [[0, 0, 1, 2, 0, 0, -1, 1], 3]),
  "Pad by reflection": one("Pad", [[0, 0, 1, 2, 0, 0, 2, 1]], { mode: text("reflect") }),
  DepthToSpace: one("DepthToSpace", [], { blocksize: int(2), mode: text("CRD") }),
  Resize: one("Resize", ["", DOUBLED]),
  "Resize, linear": one("Resize", ["", "", [2, 4, 10, 9]], { mode: text("linear") }),
  "Resize, cubic": one("Resize", ["", DOUBLED], { mode: text("cubic") }),
  "Resize, shrinking with antialiasing": [[[1, 2, 40, 30]], (g) => g.op("Resize", ["a", "", "", [1, 2, 7, 12]], { mode: text("cubic"), antialias: int(1) })],
  "Resize, shrinking a long waveform": [[[1, 1, 128_000]], (g) => g.op("Resize", ["a", "", floatTensor([1, 1, 1 / 256])], { mode: text("linear") })],
  "a tensor with two readers": [[IMAGE], (g) => g.op("Mul", ["a", g.op("Add", ["a", g.op("Tanh", ["a"])])])],
};

test.each(Object.entries(CASES))("the gradient of %s agrees with finite differences", async (_, [shapes, draw]) => {
  const feeds: Tensors = Object.fromEntries(shapes.map((dims, at) => ["abc"[at], randomTensor(dims, `input ${at}`)]));
  const model = sketch(Object.fromEntries(shapes.map((dims, at) => ["abc"[at], dims])), draw);
  const output = model.graph.outputs[0].name;
  const [{ gradients }] = await measure(model, datasetOf([feeds]), [...Object.keys(feeds), output]);
  const step = 1e-3;
  for (const [name, x] of Object.entries(feeds)) {
    const direction = randomTensor([...x.dims], "direction");
    const projected = async (by: number) =>
      dot(gradients.get(output), (await runModel(model, { ...feeds, [name]: moved(x, direction, by) }))[output]);
    const slope = ((await projected(step)) - (await projected(-step))) / (2 * step);
    const gradient = gradients.get(name);
    expect(gradient?.dims).toEqual(x.dims);
    expect(Math.abs(dot(gradient, direction) - slope)).toBeLessThan(0.02 * Math.sqrt(dot(gradient, gradient)));
  }
});

test("an operator without a rule keeps the ratio of noise to signal, and an unread tensor gets zeros", async () => {
  const model = sketch({ a: IMAGE, b: [3] }, (g) => g.op("Softsign", ["a"]));
  const feeds = { a: randomTensor(IMAGE), b: randomTensor([3]) };
  const [{ gradients, values, signal }] = await measure(model, datasetOf([feeds]), ["a", "b"]);
  const power = dot(values.get("a"), feeds.a) / feeds.a.data.length;
  expect((dot(gradients.get("a"), gradients.get("a")) * power) / signal).toBeCloseTo(1, 3);
  expect([...(gradients.get("b")?.data ?? [])]).toEqual([0, 0, 0]);
});

test("a model that outputs only a class is read before its ArgMax", async () => {
  const model = sketch({ a: [2, 3] }, (g) => g.op("ArgMax", [g.op("Mul", ["a", 2])]));
  const [{ gradients }] = await measure(model, datasetOf([{ a: randomTensor([2, 3]) }]), ["a"]);
  expect(dot(gradients.get("a"), gradients.get("a"))).toBe(24);
});

test("the seed decides the signs, and rows that fill a batch get none", async () => {
  const model = sketch({ a: [3, 50] }, (g) => g.op("Neg", ["a"]));
  const feeds = { a: randomTensor([3, 50]) };
  const data = { ...datasetOf([feeds]), batch: () => ({ feeds, size: 2, rows: 3 }) };
  const signs = async (seed: number) => [
    ...((await measure(model, data, ["a"], seed))[0].gradients.get("a")?.data ?? []),
  ];
  expect((await signs(1)).map(Math.abs)).toEqual([...Array(100).fill(1), ...Array(50).fill(0)]);
  expect(await signs(1)).toEqual(await signs(1));
  expect(await signs(1)).not.toEqual(await signs(2));
});

describe("the squared projection estimates the error of", () => {
  const WIDTH = 5;
  const TOKENS = [0, 1, 3, 4, 5];
  const feeds = {
    input_ids: int64Tensor([0, 1, 2, 3, 4, 1], [2, 3]),
    attention_mask: int64Tensor([1, 1, 0, 1, 1, 1], [2, 3]),
  };
  const rowOf = ({ data }: Tensor, at: number) => Array.from(data.slice(at * WIDTH, (at + 1) * WIDTH) as Float32Array);
  const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);
  const distance = (a: number[], b: number[]) => sum(a.map((value, at) => (value - b[at]) ** 2));
  const softmax = (row: number[]) => row.map((value) => Math.exp(value) / sum(row.map(Math.exp)));
  const embeddings = (y: Tensor) =>
    [TOKENS.slice(0, 2), TOKENS.slice(2)].flatMap((tokens) => {
      const total = rowOf(y, 0).map((_, column) => sum(tokens.map((at) => rowOf(y, at)[column])));
      return total.map((value) => value / Math.hypot(...total));
    });
  const divergence = (p: number[], q: number[]) => sum(p.map((value, at) => value * Math.log(value / q[at])));

  test.each<[string, string, number, (y: Tensor, z: Tensor) => number]>([
    ["unpadded outputs", "scores", 9, (y, z) => sum(TOKENS.map((at) => distance(rowOf(y, at), rowOf(z, at))))],
    ["pooled embeddings", "last_hidden_state", 9, (y, z) => distance(embeddings(y), embeddings(z))],
    [
      "token probabilities",
      "logits",
      WIDTH,
      (y, z) => 2 * sum(TOKENS.map((at) => divergence(softmax(rowOf(y, at)), softmax(rowOf(z, at))))),
    ],
  ])("%s", async (_, name, vocabulary, errorOf) => {
    const port = { type: "int64" as const, shape: [2, 3] };
    const model = sketch({ input_ids: port, attention_mask: port }, (g) =>
      g.op("Gather", [g.random([vocabulary, WIDTH]), "input_ids"]),
    );
    model.graph.nodes[0].outputs = [name];
    model.graph.outputs = [{ name, type: "float32", shape: [2, 3, WIDTH] }];
    const batches = await measure(model, datasetOf(Array(600).fill(feeds)), [name]);
    const direction = randomTensor([2, 3, WIDTH], "direction");
    const estimate =
      sum(batches.map(({ gradients }) => (1e-2 * dot(gradients.get(name), direction)) ** 2)) / batches.length;
    const y = batches[0].values.get(name) as Tensor;
    expect(Math.abs(estimate / errorOf(y, moved(y, direction, 1e-2)) - 1)).toBeLessThan(0.15);
  });
});
