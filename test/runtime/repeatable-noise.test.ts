import { create, toBinary } from "@bufbuild/protobuf";
import { FunctionProtoSchema } from "onnx-buf";
import { expect, test } from "vitest";
import { encodeModel } from "../../src/onnx/encode.js";
import { type Attribute, float, int, ints, type Model, type ValueInfo } from "../../src/onnx/graph.js";
import { floatTensor, int64Tensor, numbersOf, type Tensor } from "../../src/onnx/tensor.js";
import { LayerwiseRunner, TensorStore } from "../../src/quantization/algorithms/reconstruction/layerwise-runner.js";
import { withSession } from "../../src/runtime/session.js";
import { UNCONTROLLED } from "../../src/util/control.js";
import { mean } from "../../src/util/math.js";
import { node, randomTensor, runModel } from "../support/models.js";
import { scratchFolder } from "../support/scratch.js";
import { type Sketch, sketch } from "../support/sketch.js";

const TRUE: Tensor = { type: "bool", dims: [], data: Uint8Array.of(1) };
const x = floatTensor(new Float32Array(60_000).fill(0.25).fill(1, 0, 1), [200, 300]);
const modelOf = (draw: (g: Sketch) => string | string[], opset?: number) => sketch({ x: ["n", "m"] }, draw, opset);
const valuesOf = async (model: Model, feed = x, asGiven = false) =>
  Object.values(await runModel(model, { x: feed }, { asGiven })).map(numbersOf);
const correlation = (a: number[], b: number[]) => mean(a.map((value, at) => value * b[at]));

const OPERATORS: [string, number, (g: Sketch) => string][] = [
  ["RandomNormalLike", 7, (g) => g.op("RandomNormalLike", ["x"], { mean: float(1), scale: float(0.5) })],
  ["RandomNormal", 21, (g) => g.op("RandomNormal", [], { shape: ints([60_000]), dtype: int(11) })],
  ["RandomUniformLike", 21, (g) => g.op("RandomUniformLike", ["x"], { low: float(-1), high: float(2) })],
  ["RandomUniform", 11, (g) => g.op("RandomUniform", [], { shape: ints([3, 4, 50, 100]) })],
  [
    "noise like float64",
    13,
    (g) => g.op("Add", [g.op("RandomNormalLike", [g.cast("x", "float64")]), g.cast("x", "float64")]),
  ],
  ["Bernoulli", 15, (g) => g.op("Bernoulli", ["x"])],
  ["Multinomial", 13, (g) => g.op("Multinomial", [floatTensor([1, -1, 0], [1, 3])], { sample_size: int(60_000) })],
  ["Dropout", 13, (g) => g.op("Dropout", [g.op("Mul", ["x", 4]), 0.2, TRUE])],
];

test.each(OPERATORS)("%s repeats its noise, which has the runtime's own distribution", async (_, opset, draw) => {
  const model = modelOf(draw, opset);
  const [[ours], [theirs]] = [await valuesOf(model), await valuesOf(model, x, true)];
  const moment = (values: number[], power: number) => mean(values.map((value) => value ** power));
  expect(ours.length).toBe(theirs.length);
  for (const power of [1, 2, 3, 4]) {
    const deviation = Math.sqrt((2 * moment(theirs, 2 * power)) / ours.length);
    expect(Math.abs(moment(ours, power) - moment(theirs, power))).toBeLessThan(6 * deviation);
  }
  await withSession(encodeModel(model), { threads: 2 }, async (session) => {
    await session.run({ x: randomTensor([2, 3]) });
    expect(Object.values(await session.run({ x })).map(numbersOf)).toEqual([ours]);
  });
});

test("nodes, batches and neighbouring elements get independent noise", async () => {
  const model = modelOf((g) => [g.op("RandomNormalLike", ["x"]), g.op("RandomNormalLike", ["x"])]);
  const [[first, second], [other]] = [await valuesOf(model), await valuesOf(model, randomTensor([200, 300]))];
  for (const values of [second, other, first.slice(1), first.slice(300)]) {
    expect(Math.abs(correlation(values, first))).toBeLessThan(0.02);
  }
});

test("an element keeps its noise when a length changes, even to zero", async () => {
  const noiseOf = async (length: number) =>
    (await valuesOf(modelOf((g) => g.op("RandomNormalLike", [g.op("Slice", ["x", [0, 0], [2, length]])]))))[0];
  expect(await noiseOf(2)).toEqual((await noiseOf(3)).filter((_, at) => at % 3 < 2));
  expect(await noiseOf(0)).toEqual([]);
});

test.each(["Loop", "Scan"])("each iteration of a %s has its own noise, on every run", async (op) => {
  const flag = (name: string): ValueInfo => ({ name, type: "bool", shape: [] });
  const [noise, step]: ValueInfo[] = ["noise", "step"].map((name) => ({ name, type: "float32" }));
  const looped = op === "Loop";
  const body: Attribute = {
    kind: "graph",
    value: {
      name: "body",
      nodes: [
        node("RandomUniform", [], "noise", { shape: ints([2]) }),
        ...(looped ? [node("Identity", ["go"], "on")] : []),
      ],
      initializers: new Map(),
      inputs: looped ? [{ name: "i", type: "int64", shape: [] }, flag("go")] : [step],
      outputs: looped ? [flag("on"), noise] : [noise],
    },
  };
  const model = modelOf((g) =>
    looped ? g.op(op, [int64Tensor([3], []), TRUE], { body }) : g.op(op, ["x"], { body, num_scan_inputs: int(1) }),
  );
  await withSession(model, {}, async (session) => {
    const run = async () => numbersOf(Object.values(await session.run({ x: randomTensor([3, 2]) }))[0]);
    const first = await run();
    expect(new Set(first).size).toBe(6);
    expect(await run()).toEqual(first);
  });
});

test("noise in a local function is that of the inlined model", async () => {
  const body = {
    input: ["in"],
    output: ["out"],
    node: [{ opType: "RandomNormalLike", input: ["in"], output: ["out"] }],
  };
  const noise = create(FunctionProtoSchema, {
    name: "Noise",
    domain: "local",
    opsetImport: [{ version: 21n }],
    ...body,
  });
  const calling = { ...modelOf((g) => g.op("Noise", ["x"])), domains: { local: 1 } };
  calling.graph.nodes[0].domain = "local";
  calling.functions = [toBinary(FunctionProtoSchema, noise)];
  const feed = randomTensor([2, 3]);
  expect(await valuesOf(calling, feed)).toEqual(
    await valuesOf(
      modelOf((g) => g.op("RandomNormalLike", ["x"])),
      feed,
    ),
  );
});

test("a model that is run in segments draws the noise of the whole", async () => {
  const addNoise = (g: Sketch, input: string) => g.op("Add", [input, g.op("RandomNormalLike", [input])]);
  const model = modelOf((g) => addNoise(g, addNoise(g, "x")));
  const resources = { tensorStore: new TensorStore(Infinity, scratchFolder()), runtime: "cpu", control: UNCONTROLLED };
  const runner = new LayerwiseRunner(model, ["Add0", "Add1"], resources);
  const feed = randomTensor([2, 3]);
  runner.addBatch({ x: feed });
  await runner.next();
  expect((await runner.next()).map((value) => numbersOf(value.read()))).toEqual(await valuesOf(model, feed));
});
