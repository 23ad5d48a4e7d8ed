import {
  mkdirSync,
  readdirSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { zipSync } from "fflate";
import { describe, expect, it } from "vitest";
import { encodeModel, saveModel } from "../../src/onnx/encode.js";
import { LARGEST_MODEL_BYTES, loadModel, refuseQuantized } from "../../src/onnx/load.js";
import { floatTensor } from "../../src/onnx/tensor.js";
import { InputError } from "../../src/util/errors.js";
import { buildModel, node, randomTensor, runModel } from "../support/models.js";
import { scratchFolder } from "../support/scratch.js";

const w = randomTensor([31, 17]);
const model = buildModel({
  inputs: { x: [1, 31] },
  nodes: [node("MatMul", ["x", "w"], "a"), node("MatMul", ["a", "v"], "b"), node("Add", ["b", "small"], "y")],
  constants: { w, v: randomTensor([17, 19]), small: randomTensor([19]) },
});

function written(content: Uint8Array | string, name = "model.onnx") {
  const path = join(scratchFolder(), name);
  writeFileSync(path, content, "latin1");
  return path;
}

function savedWithData(folder = scratchFolder()) {
  const path = join(folder, "model.onnx");
  return { folder, path, data: `${path}.data`, bytes: saveModel(model, path, { externalData: true }) };
}

function expectRefusal(path: string, message: RegExp) {
  expect(() => loadModel(path)).toThrow(InputError);
  expect(() => loadModel(path)).toThrow(message);
  expect(() => loadModel(path)).toThrow(path);
}

describe("loadModel", () => {
  it("reads back what saveModel wrote", () => {
    const path = join(scratchFolder(), "model.onnx");
    const sizeBytes = saveModel(model, path);
    expect(loadModel(path)).toMatchObject({ model, sizeBytes });
    expect(statSync(path).size).toBe(sizeBytes);
  });

  it.each<[string, Uint8Array | string, RegExp]>([
    ["a.onnx", "", /is empty/],
    ["cut.onnx", encodeModel(model).slice(0, 1000), /truncated/],
    ["lfs.onnx", "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", /Git LFS pointer/],
    ["zipped.pt", zipSync({ "archive/data.pkl": Uint8Array.of(1) }), /PyTorch checkpoint/],
    ["old.pth", "\x80\x02\x8a\nl\xfc", /pickle/],
    ["a.zip", zipSync({ "model.onnx": Uint8Array.of(1) }), /zip archive/],
    ["lite.onnx", "\x1c\0\0\0TFL3\0\0", /TensorFlow Lite/],
    ["a.safetensors", "\x02\0\0\0\0\0\0\0{}", /safetensors/],
    ["a.gguf", "GGUF\x03\0\0\0", /GGUF/],
    ["a.h5", "\x89HDF\r\n\x1a\n", /HDF5/],
    ["page.onnx", "\n<!DOCTYPE html><html></html>", /web page/],
    ["frozen.pb", "\n\x03\n\x01x", /TensorFlow graph/],
    ["notes.txt", "hello", /not an ONNX model/],
    ["ancient.onnx", encodeModel({ ...model, opset: 6 }), /opset 6.*oldest supported is 7/],
    [
      "short.onnx",
      encodeModel(buildModel({ inputs: {}, nodes: [], outputs: [], constants: { w: floatTensor([1], [2]) } })),
      /"w" has 4 bytes/,
    ],
  ])("says what %s is", (name, content, message) => {
    expectRefusal(written(content, name), message);
  });

  it("refuses a model that is cut short anywhere", () => {
    const bytes = encodeModel(buildModel({ inputs: { x: [1] }, nodes: [node("Relu", ["x"], "y")] }));
    for (let length = 1; length < bytes.length; length++) expectRefusal(written(bytes.slice(0, length)), /truncated/);
  });

  it("refuses a missing file and a folder", () => {
    expectRefusal(join(scratchFolder(), "none.onnx"), /does not exist/);
    expectRefusal(scratchFolder(), /is a folder/);
  });

  it.each(["path", "data"] as const)("refuses too large a model by the size of its %s", (which) => {
    const saved = savedWithData();
    truncateSync(saved[which], LARGEST_MODEL_BYTES + 1);
    expectRefusal(saved.path, /largest model supported is 1000 MB/);
  });

  it("loads a quantized model, which refuseQuantized then names", () => {
    const path = written(encodeModel(buildModel({ inputs: {}, nodes: [node("DequantizeLinear", ["q", "s"], "y")] })));
    const loaded = loadModel(path).model;
    expect(() => refuseQuantized(loaded, path)).toThrow(/already quantized/);
    expect(() => refuseQuantized(model, path)).not.toThrow();
  });
});

describe("external data", () => {
  it("is written so that the runtime reads it, and read back from another folder", async () => {
    const { folder, path, data, bytes } = savedWithData();
    expect(readdirSync(folder)).toEqual(["model.onnx", "model.onnx.data"]);
    expect(statSync(path).size).toBeLessThan(w.data.byteLength);
    expect(statSync(path).size + statSync(data).size).toBe(bytes);
    expect(loadModel(path)).toMatchObject({ model, sizeBytes: bytes });
    const feeds = { x: randomTensor([1, 31]) };
    expect(await runModel(path, feeds)).toEqual(await runModel(model, feeds));
  });

  it("counts in the hash", () => {
    const { path, data } = savedWithData();
    const { hash } = loadModel(path);
    expect(loadModel(savedWithData().path).hash).toBe(hash);
    writeFileSync(data, new Uint8Array(statSync(data).size));
    expect(loadModel(path).hash).not.toBe(hash);
  });

  it("is reported when truncated or missing", () => {
    const { path, data } = savedWithData();
    truncateSync(data, 100);
    expectRefusal(path, /model\.onnx\.data.*truncated/);
    rmSync(data);
    expectRefusal(path, /model\.onnx\.data is missing/);
  });

  it("may not lie outside the model's folder", () => {
    const { folder, data } = savedWithData();
    mkdirSync(join(folder, "inner"));
    symlinkSync(data, join(folder, "inner", "link"));
    for (const location of ["../model.onnx.data", data, "link"]) {
      const path = join(folder, "inner", "model.onnx");
      writeFileSync(path, encodeModel(model, new Map([[w, { location, offset: 0, length: w.data.byteLength }]])));
      expectRefusal(path, /outside the model's folder/);
    }
  });

  it("is followed when the model and its data both link into one folder", () => {
    const { path, data } = savedWithData();
    const blobs = scratchFolder();
    for (const [at, file] of [path, data].entries()) {
      renameSync(file, join(blobs, `${at}`));
      symlinkSync(join(blobs, `${at}`), file);
    }
    expect(loadModel(path).model.graph).toEqual(model.graph);
  });
});
