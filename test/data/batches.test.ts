import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { chooseBatchSize, openData } from "../../src/data/open.js";
import { type DataSource, packData } from "../../src/data/pack.js";
import type { ValueInfo } from "../../src/onnx/graph.js";
import { floatTensor, int64Tensor } from "../../src/onnx/tensor.js";
import { Cancelled } from "../../src/util/errors.js";
import { packagePath } from "../../src/util/files.js";
import { dataFixture, dataRefusal, fileWith, input, loadData, range } from "../support/data.js";
import { buildModel, node, runModel } from "../support/models.js";
import { scratchFolder } from "../support/scratch.js";
import { sketch } from "../support/sketch.js";

const pairs = [input("x", ["batch", 2])];
const counting = (...dims: number[]) => floatTensor(range(dims.reduce((a, b) => a * b)), dims);

const graphWith = (inputs: ValueInfo[]) => ({ ...sketch({ x: [1] }, (g) => g.relu("x")).graph, inputs });

describe("batches", () => {
  it("fills a fixed batch with the last sample, and counts only the real ones", async () => {
    const inputs = [input("x", [4, 1])];
    const data = await loadData([{ x: counting(6, 1), labels: range(6), text: [..."abcdef"] }], inputs);
    expect(data.values()).toEqual([0, 1, 2, 3, 4, 5, 5, 5]);
    expect(data.batches.map(({ size, rows }) => `${size}/${rows}`)).toEqual(["4/4", "2/4"]);
    expect([data.labels, data.extras[1], chooseBatchSize(graphWith(inputs), data)]).toEqual([
      range(6),
      { text: ["e", "f"] },
      4,
    ]);
  });

  it("feeds tokens, masks, a scalar and a state that the runtime accepts", async () => {
    const inputs = [
      input("ids", ["batch", "length"], "int64"),
      input("mask", ["batch", "length"], "bool"),
      input("rate", [], "int64"),
      input("state", [2, "batch", 1]),
    ];
    const batch = {
      ids: { data: Int32Array.from(range(6)), dims: [3, 2] },
      mask: { data: [1, 1, 1, 0, 0, 0], dims: [3, 2] },
    };
    const data = await loadData([{ ...batch, rate: 9, state: counting(2, 3, 1) }], inputs, { batchSize: 2 });
    expect(data.values("state")).toEqual([0, 1, 3, 4, 2, 5]);
    const model = buildModel({
      inputs: Object.fromEntries(inputs.map((each) => [each.name, each])),
      nodes: [node("Where", ["mask", "ids", "rate"], "y"), node("Neg", ["state"], "z")],
      outputs: ["y", "z"],
    });
    expect((await runModel(model, data.batches[0].feeds)).y).toMatchObject(int64Tensor([0, 1, 2, 9], [2, 2]));
  });

  it("repeats a state that is given once", async () => {
    const data = await loadData([{ x: counting(3, 2), h: [[[5]], [[6]]] }], [...pairs, input("h", [2, "batch", 1])]);
    expect(data.values("h")).toEqual([5, 5, 5, 6, 6, 6]);
  });

  it("feeds a model with no batch axis one sample at a time", async () => {
    const data = await loadData([counting(2, 3, 4, 4)], [input("x", [3, 4, 4])]);
    expect([data.shapes().map(String), data.values()]).toEqual([["3,4,4", "3,4,4"], range(96)]);
  });

  it("shuffles samples of different lengths into batches of one length, with their labels and extras", async () => {
    const samples = range(20).map((at) => ({ x: [Array(1 + (at % 2)).fill(at)], labels: [at], text: [`#${at}`] }));
    const data = await loadData(samples, [input("x", ["batch", "length"])], { shuffle: true, batchSize: 4, limit: 16 });
    expect(data.labels).not.toEqual(range(16));
    expect(data.labels.toSorted((a, b) => a - b)).toEqual(range(16));
    expect(data.batches).toHaveLength(4);
    expect(data.values()).toEqual(data.labels.flatMap((at) => samples[at].x[0]));
    expect(data.extras.flatMap(({ text }) => text)).toEqual(data.labels.map((at) => `#${at}`));
  });

  it("warns of a sample whose only label is negative, but not of a token that has none", async () => {
    const warningsOf = async (labels: unknown) => (await loadData([{ x: counting(2, 2), labels }], pairs)).warnings;
    expect(await warningsOf([-1, 1])).toEqual([expect.stringContaining("negative label")]);
    expect(await warningsOf({ data: [-100, 3, 2, -100], dims: [2, 2] })).toEqual([]);
  });

  it("turns one-hot labels into classes", async () => {
    const labels = { data: [0, 0, 1, 1, 0, 0], dims: [2, 3] };
    expect((await loadData([{ x: counting(2, 2), labels }], pairs)).labels).toEqual([2, 0]);
  });

  it("gives the same pack however the samples are split", async () => {
    const [whole, split] = [[counting(2, 2)], [Float32Array.of(0, 1), Float32Array.of(2, 3)]];
    expect((await loadData(whole, pairs)).hash).toBe((await loadData(split, pairs)).hash);
  });

  it("chooses smaller batches for larger samples", async () => {
    const inputs = [input("x", ["batch", "length"])];
    const sizeFor = async (length: number) =>
      chooseBatchSize(graphWith(inputs), await loadData([new Uint8Array(length)], inputs));
    expect([await sizeFor(784), await sizeFor(28_800), await sizeFor(400_000)]).toEqual([32, 8, 1]);
  });

  it("gives a convolutional network several images", async () => {
    const { graph } = sketch({ x: ["batch", 3, 224, 224] }, (g) => g.conv("x", 3, 4));
    expect(chooseBatchSize(graph, await loadData([new Uint8Array(3 * 224 * 224)], graph.inputs))).toBe(4);
  });

  it("keeps a language model's logits within 32 MB", async () => {
    const { graph } = sketch({ input_ids: { type: "int32", shape: ["batch", 128] } }, (g) =>
      g.op("Gather", [g.random([20_000, 1]), "input_ids"]),
    );
    graph.outputs = [{ name: "logits", type: "float32", shape: ["batch", 128, 20_000] }];
    expect(chooseBatchSize(graph, await loadData([new Int32Array(128)], graph.inputs))).toBe(2);
  });
});

describe("preprocess", () => {
  const preprocess = { scale: 0.5, mean: [0, 1, 2], std: [1, 2, 4] };
  it.each([Uint8Array, Int16Array, Float32Array, Float64Array])("is per channel, first or last (%#)", async (Type) => {
    for (const dims of [
      [2, 3, 2, 2],
      [2, 2, 2, 3],
    ]) {
      const data = await loadData([{ data: new Type(range(24)), dims }], [input("x", dims)], { preprocess });
      const channel = (at: number) => (dims[1] === 3 ? at >> 2 : at) % 3;
      expect(data.values()).toEqual(range(24).map((at) => (at / 2 - channel(at)) / 2 ** channel(at)));
    }
  });

  it("leaves integer inputs alone, and rounds to float16 for a half input", async () => {
    const inputs = [input("x", ["n", 2], "float16"), input("ids", ["n", 1], "int32")];
    const data = await loadData([{ x: [[2, -4]], ids: [[8]] }], inputs, { preprocess: { scale: 0.5 } });
    expect([data.values("x"), data.values("ids")]).toEqual([[0x3c00, 0xc000], [8]]);
  });

  it("refuses channels that the input lacks, and a std of 0", async () => {
    expect(await dataRefusal([[[1, 2]]], pairs, { preprocess })).toMatch(/3 channels.*"x" has shape \[2\]/);
    expect(await dataRefusal([[[1, 2]]], pairs, { preprocess: { std: 0 } })).toMatch(/std can't be 0/);
  });
});

describe("data that doesn't fit", () => {
  const image = [input("x", ["batch", 3, 4, 5])];
  const tokens = [input("ids", ["batch", 2], "int32"), input("mask", ["batch", 2])];
  const zeros = (samples: number) => range(samples).map(() => [0, 0]);
  it.each([
    [counting(2, 60), image, /reshape\(-1, 3, 4, 5\)/],
    [[...zeros(2), [1, Number.NaN]], pairs, /batch 0: sample 2 of input "x" holds NaN/],
    [[[1, 1e39]], pairs, /holds 1e\+39.*finite float32/],
    [[["a", "b"]], pairs, /is text, but the model expects float32/],
    [[[1, 2], [3]], pairs, /rows differ in length/],
    [[[1, null]], pairs, /null where a number should be/],
    [{ data: [1, 2, 3], dims: [2, 2] }, pairs, /3 values don't make the shape \[2, 2\]/],
    [{ x: zeros(2), labels: [1, 2, 3] }, pairs, /2 samples, but "labels" has shape \[3\]/],
    [{ x: zeros(2), labels: [1, null] }, pairs, /"labels" can't be used/],
    [{ data: [], dims: [0, 2] }, pairs, /the data is empty/],
    [{ ids: counting(1, 2), mask: zeros(1) }, tokens, /"ids" is float32, but the model expects int32/],
    [{ ids: [[1, 2.5]], mask: zeros(1) }, tokens, /holds 2.5.*whole numbers/],
    [{ ids: [[1n, 2n ** 40n]], mask: zeros(1) }, tokens, /holds 1099511627776/],
    [{ ids: zeros(2), mask: zeros(3) }, tokens, /"ids" has 2.*"mask" has 3/],
    [{ ids: zeros(1), masks: zeros(1) }, tokens, /no array for the model's input "mask".*Did you mean "masks"/],
    [zeros(1), tokens, /one array, but the model has 2 inputs/],
  ])("is refused (case %#)", async (batch, inputs, message) => {
    expect(await dataRefusal([batch] as DataSource, inputs)).toMatch(message);
  });

  it("refuses a pack that was cut short, or made for another model", async () => {
    const { path } = await loadData([counting(2, 2)], pairs);
    const cut = fileWith("a.pack", readFileSync(path).subarray(4));
    expect(() => openData(cut, { inputs: pairs, batchSize: 1 })).toThrow(/isn't a usable data pack/);
    expect(() => openData(path, { inputs: image, batchSize: 1 })).toThrow(/another model/);
  });
});

describe("modules and iterables", () => {
  it.each([
    ["a.mjs", "export default [[[1, 2]], { x: [[3, 4]] }];"],
    ["a.mjs", "export default (function* () { yield Float32Array.of(1, 2, 3, 4); })();"],
    ["a.mjs", "export default async function* ({ inputs }) { yield { [inputs[0].name]: [[1, 2], [3, 4]] }; }"],
    ["a.mjs", "export default async () => [{ data: [1, 2, 3, 4], shape: [2, 2] }];"],
    ["a.cjs", "module.exports = () => [new Map([['x', [[1, 2], [3, 4]]]])];"],
    ["a.mjs", "export default function* () { const x = Int8Array.of(1, 2); yield x; x.set([3, 4]); yield x; }"],
  ])("reads %s twice: %s", async (name, code) => {
    const path = fileWith(name, code);
    for (const _ of range(2)) expect((await loadData(path, pairs)).values()).toEqual([1, 2, 3, 4]);
  });

  it.each([
    ["export const batches = [];", /a\.mjs has no default export/],
    ["export default 3;", /a\.mjs must give batches/],
    ["export default [];", /a\.mjs is empty/],
    ["throw new Error('no disk');", /a\.mjs can't be loaded: no disk/],
    ["export default function* () { yield [[1, 2]]; throw new Error('no disk'); }", /making batch 1: no disk/],
  ])("refuses %s", async (code, message) => {
    expect(await dataRefusal(fileWith("a.mjs", code), pairs)).toMatch(message);
  });

  it("stops an endless source when cancelled, closes it and leaves no files", async () => {
    let [made, closed] = [0, false];
    function* endless() {
      try {
        for (;;) yield [[made++, 0]];
      } finally {
        closed = true;
      }
    }
    const check = () => {
      if (made > 3) throw new Cancelled();
    };
    const directory = scratchFolder();
    await expect(packData(endless, { inputs: pairs, directory, role: "data", check })).rejects.toThrow(Cancelled);
    expect([made, closed, readdirSync(directory)]).toEqual([4, true, []]);
  });

  it("packs 128 MB without holding it, and arrays without loading the image library", () => {
    const script = `
      const { packData } = await import("./src/data/pack.ts");
      const options = { inputs: [{ name: "x" }], directory: process.argv[1], role: "data" };
      await packData(process.argv[2], options);
      let held = 0;
      await packData(function* () {
        for (let at = 0; at < 16; at++) yield new Uint8Array(2 ** 23);
        gc(); gc();
        held = process.memoryUsage().arrayBuffers;
      }, options);
      const libraries = process.report.getReport().sharedObjects.filter((path) => /vips/.test(path));
      console.log(JSON.stringify([held, libraries]));`;
    const flags = ["--expose-gc", "--import=tsx", "--input-type=module", "-e", script];
    const output = execFileSync(process.execPath, [...flags, scratchFolder(), dataFixture("stored.npz")], {
      cwd: packagePath("."),
    });
    const [held, libraries] = JSON.parse(String(output));
    expect(held).toBeLessThan(2 ** 26);
    expect(libraries).toEqual([]);
  });
});

describe("random data", () => {
  const inputs = [input("x", ["batch", 3, "h", 2]), input("mask", ["batch", 2], "int64"), input("gain", [])];
  it("fits the inputs, warns, and follows the seed and the role", async () => {
    const data = await loadData("random", inputs);
    expect(inputs.map(({ name }) => data.shapes(name))).toEqual([[[32, 3, 64, 2]], [[32, 2]], [[]]]);
    expect(new Set(data.values("mask"))).toEqual(new Set([1]));
    expect(data.warnings).toEqual([expect.stringContaining("RANDOM DATA")]);
    const hashes = [];
    for (const options of [{ seed: 0 }, { seed: 1 }, { role: "eval_data" }]) {
      hashes.push((await loadData("random", inputs, options)).hash);
    }
    expect(hashes.map((hash) => hash === data.hash)).toEqual([true, false, false]);
  });

  it.each([[[1, 4]], [[8, 4]], [[3, 4, 4]], [[4]]])("fits the fixed shape %j", async (shape) => {
    const data = await loadData("random", [input("x", shape)]);
    expect([data.samples, data.shapes()[0]]).toEqual([32, shape]);
  });
});
