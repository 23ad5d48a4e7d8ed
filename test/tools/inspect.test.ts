import { join } from "node:path";
import { expect, test } from "vitest";
import { quantize } from "../../src/api/library.js";
import { inspectModel } from "../../src/tools/inspect.js";
import { classifier, foreignQdq, save, saveSamples } from "../support/classifier.js";
import { buildModel, node, randomTensor } from "../support/models.js";
import { scratchFolder } from "../support/scratch.js";

const folder = scratchFolder();

test("unnamed layers are listed by the names that rules find them by", async () => {
  const model = classifier();
  for (const each of model.graph.nodes) each.name = "";
  const model_input = save(folder, "unnamed.onnx", model);
  const { layers, inputs, operators, weights } = await inspectModel(model_input);
  expect(inputs).toEqual([{ name: "x", type: "float32", shape: ["batch", 3, 6, 6] }]);
  expect(operators).toEqual({ Conv: 3, Relu: 3, BatchNormalization: 1, Flatten: 1, Gemm: 1 });
  expect(weights.float32.values).toBe(108 + 16 + 216 + 6 + 432 + 640);
  expect(layers.map(({ parameters }) => parameters)).toEqual([108, 216, 432, 640]);
  const params = { exclude: [layers[0].aliases[0], layers[2].name] };
  const output = join(folder, "out.onnx");
  const { coverage } = await quantize({ model_input, calib_data: saveSamples(folder), output, params });
  expect(coverage?.layers.map(({ weight }) => weight)).toEqual(["float32", "int8", "float32", "int8"]);
});

test("what stays float has its reason", async () => {
  const model = buildModel({
    inputs: { x: ["n", 8], mask: ["n", 8] },
    nodes: [
      node("MatMul", ["x", "w"], "first"),
      node("Tanh", ["first"], "tanh"),
      node("Sin", ["tanh"], "sin"),
      node("Add", ["sin", "mask"], "masked"),
      node("Softmax", ["masked"], "softmax"),
      node("MatMul", ["softmax", "w"], "second"),
    ],
    constants: { w: randomTensor([8, 8]) },
  });
  const { other_nodes } = await inspectModel(save(folder, "masked.onnx", model));
  expect(Object.fromEntries(other_nodes.map((each) => [each.name, `${each.quantized}: ${each.reason}`]))).toMatchObject(
    {
      tanh: expect.stringMatching(/^all: .*no fast integer kernel/),
      sin: expect.stringMatching(/^never: .*no quantized form/),
      masked: expect.stringMatching(/^never: .*attention mask/),
    },
  );
});

test("a quantized model shows how each layer is stored", async () => {
  const result = await inspectModel(save(folder, "qdq.onnx", foreignQdq(classifier(), 127, ["conv1"])));
  expect(result.already_quantized).toBe(true);
  expect(result.quantized_layers.slice(0, 2)).toMatchObject([
    { name: "conv1", weight: "float32", activation: "float" },
    { name: "conv2", weight: "int8", activation: "int8" },
  ]);
});

test("a model that the runtime cannot load is still described", async () => {
  const model = buildModel({ inputs: { x: [1, 8] }, nodes: [{ ...node("Mystery", ["x"], "y"), domain: "custom" }] });
  const result = await inspectModel(save(folder, "custom.onnx", { ...model, domains: { custom: 1 } }));
  expect(result).toMatchObject({ operators: { "custom.Mystery": 1 }, problem: expect.stringContaining("Mystery") });
});
