import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { deserialize, serialize } from "node:v8";
import { clearField, fromBinary, toBinary } from "@bufbuild/protobuf";
import { ModelProtoSchema, TensorProtoSchema } from "onnx-buf";
import { expect, it } from "vitest";
import { encodeModel } from "../../src/onnx/encode.js";
import { attachWeights, detachWeights, openModel } from "../../src/onnx/file-backed.js";
import { cloneModel } from "../../src/onnx/graph.js";
import { derivedTensor } from "../../src/onnx/lazy-tensor.js";
import { copyModel, loadModel } from "../../src/onnx/load.js";
import { readSkeleton } from "../../src/onnx/skeleton.js";
import type { FloatTensor } from "../../src/onnx/tensor.js";
import { buildModel, node, randomTensor, runModel } from "../support/models.js";
import { scratchFolder } from "../support/scratch.js";

const [first, second] = [randomTensor([128, 128], 1), randomTensor([128, 128], 2)];
const model = buildModel({
  inputs: { x: [3, 128] },
  constants: { first, second, bias: randomTensor([128], 3) },
  nodes: [node("MatMul", ["x", "first"], "a"), node("Gemm", ["a", "second", "bias"], "y")],
});
const bytes = encodeModel(model);
const feeds = { x: randomTensor([3, 128]) };
const same = (a: Uint8Array, b: Uint8Array): boolean => Buffer.compare(a, b) === 0;

function saved(content: Uint8Array): string {
  const path = join(scratchFolder(), "model.onnx");
  writeFileSync(path, content);
  return path;
}

it.each(["raw_data", "float_data"])(
  "opens a model without reading its %s, and runs it from the file",
  async (field) => {
    const proto = fromBinary(ModelProtoSchema, bytes);
    for (const tensor of field === "float_data" ? (proto.graph?.initializer ?? []) : []) {
      tensor.floatData = [...new Float32Array(new Uint8Array(tensor.rawData).buffer)];
      clearField(tensor, TensorProtoSchema.field.rawData);
    }
    const path = saved(toBinary(ModelProtoSchema, proto));
    expect(readSkeleton(path).length).toBeLessThan(1024);
    expect(same(encodeModel(openModel(path)), bytes)).toBe(true);
    const expected = await runModel(bytes, feeds);
    for (const source of [path, openModel(path)]) expect(await runModel(source, feeds)).toEqual(expected);
  },
);

it("caches only the weights that changed, and finds the others in another copy of the model", async () => {
  const changed = cloneModel(openModel(saved(bytes)));
  changed.graph.initializers.set("second", randomTensor([128, 128], 4));
  const weightsPath = join(scratchFolder(), "weights");
  const cached = serialize(detachWeights(changed, weightsPath));
  expect(cached.length + readFileSync(weightsPath).length).toBeLessThan(0.55 * bytes.length);
  const restored = attachWeights(deserialize(cached), weightsPath, saved(bytes));
  expect(same(encodeModel(restored), encodeModel(changed))).toBe(true);
  expect(await runModel(restored, feeds)).toEqual(await runModel(encodeModel(changed), feeds));
});

it("runs weights that are computed from a file's, and leaves no file behind", async () => {
  const path = saved(bytes);
  const scaled = cloneModel(openModel(path));
  const double = (values: Float32Array): Float32Array => values.map((value) => 2 * value);
  const { initializers } = scaled.graph;
  initializers.set(
    "first",
    derivedTensor(initializers.get("first") as FloatTensor, "double", new Float64Array(), double),
  );
  expect(await runModel(scaled, feeds)).toEqual(
    await runModel(bytes, { x: { ...feeds.x, data: double(feeds.x.data) } }),
  );
  expect(readdirSync(dirname(path))).toEqual(["model.onnx"]);
});

it("copies a model with the hash that loading gives it, and explains one that is cut short", async () => {
  const [path, copy] = [saved(bytes), join(scratchFolder(), "copy.onnx")];
  const { hash, sizeBytes } = loadModel(path);
  expect(await copyModel(path, copy)).toMatchObject({ hash, sizeBytes, copyHash: hash });
  await expect(copyModel(saved(bytes.subarray(0, 100_000)), copy)).rejects.toThrow("truncated or damaged");
});
