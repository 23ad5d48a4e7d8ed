import { mkdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { create, toBinary } from "@bufbuild/protobuf";
import { TensorProtoSchema } from "onnx-buf";
import { describe, expect, it } from "vitest";
import { ClassNames } from "../../src/data/core/class-names.js";
import { rawPixelsWarning } from "../../src/data/packing/raw-pixels.js";
import { Reporter } from "../../src/execution/events.js";
import { encodeModel } from "../../src/onnx/encode.js";
import { bytesOf, elementCount, floatTensor, int64Tensor, type Tensor } from "../../src/onnx/tensor.js";
import { type InputSettings, loadStudyInputs } from "../../src/search/setup/study-inputs.js";
import { dataFixture, dataRefusal, fileWith, input, loadData, range } from "../support/data.js";
import { buildModel, node } from "../support/models.js";
import { writeNpy, writeNpz } from "../support/npy.js";
import { scratchFolder } from "../support/scratch.js";

type Arrays = Record<string, Tensor>;

const counting = (dims: number[], first = 0) => floatTensor(range(elementCount(dims), first), dims);
const npz = (arrays: Arrays) => writeNpz(join(scratchFolder(), "a.npz"), arrays);
const unnamed = (...arrays: Tensor[]) => Object.fromEntries(arrays.map((array, at) => [`arr_${at}`, array]));

function folderOf(arrays: Arrays): string {
  const folder = scratchFolder();
  for (const [name, array] of Object.entries(arrays)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeNpy(join(folder, `${name}.npy`), array);
  }
  return folder;
}

const pairs = [input("in", ["batch", 2])];
const [x, y] = [counting([3, 2]), int64Tensor([1, 0, 1])];
const [head, tail] = [counting([2, 2]), counting([1, 2], 4)];
const [headLabels, tailLabels] = [int64Tensor([1, 0]), int64Tensor([1])];
const oneHot = floatTensor([0, 1, 1, 0, 0, 1], [3, 2]);

describe("arrays under other names", () => {
  it.each<Arrays>([
    { X: x, y },
    { x_test: x, y_test: y },
    { testX: x, testY: y },
    { in: x, target: y },
    { images: x, Labels: y, ids: y },
    { data: x, target: oneHot, mean: counting([2]) },
    { spectra: x, y, weights: y },
    { x_0: head, y_0: headLabels, x_1: tail, y_1: tailLabels },
    { batch_10: tail, batch_2: head, labels: y },
  ])("are read from a file and from a folder (case %#)", async (arrays) => {
    for (const source of [npz(arrays), folderOf(arrays)]) {
      const data = await loadData(source, pairs);
      expect([data.values(), data.labels]).toEqual([range(6), [1, 0, 1]]);
    }
  });

  it.each([
    [[x, y]],
    [[y, x]],
    [[x, oneHot]],
    [[head, headLabels, tail, tailLabels]],
    [[head, tail, headLabels, tailLabels]],
    [[head, tail, y]],
  ])("are told apart by shape if they have no names (case %#)", async (arrays) => {
    const data = await loadData(npz(unnamed(...arrays)), pairs);
    expect([data.values(), data.labels]).toEqual([range(6), [1, 0, 1]]);
  });

  it("reads every batch of np.savez(f, *batches), in order", async () => {
    const data = await loadData(npz(unnamed(...range(12).map((at) => counting([2, 2], 4 * at)))), pairs);
    expect([data.values(), data.hasLabels]).toEqual([range(48), false]);
  });

  it.each<[Arrays, RegExp]>([
    [{ a: x, b: x, y }, /"a", "b" could feed/],
    [{ X: x, y: headLabels }, /3 samples, but "y" has shape \[2\]/],
    [unnamed(head, tail, counting([2, 5])), /"arr_2" has shape \[2, 5\].*neither a batch/],
  ])("are refused if they are unclear (case %#)", async (arrays, message) => {
    expect(await dataRefusal(npz(arrays), pairs)).toMatch(message);
  });

  it("leaves a regression's targets to evaluators", async () => {
    const data = await loadData(npz({ X: x, y: floatTensor([0.5, 1, 2]) }), pairs);
    expect([data.hasLabels, Object.keys(data.extras[0])]).toEqual([false, ["y"]]);
  });

  it.each([
    npz.bind(null, { x_train: head, y_train: headLabels, x_test: tail, y_test: tailLabels }),
    folderOf.bind(null, { train_images: head, train_labels: headLabels, val_images: tail, val_labels: tailLabels }),
    folderOf.bind(null, { "train/X": head, "train/y": headLabels, "test/X": tail, "test/y": tailLabels }),
  ])("gives each purpose its split (case %#)", async (write) => {
    const [train, test] = [await loadData(write(), pairs), await loadData(write(), pairs, { purpose: "evaluation" })];
    expect([train.values(), train.labels, test.values(), test.labels]).toEqual([range(4), [1, 0], [4, 5], [1]]);
    expect(test.notes.join()).toMatch(/several splits/);
  });
});

describe("labels that are words", () => {
  const words = dataFixture("words.npz");
  it("are numbered by the class names, or in sorted order if every class is there", async () => {
    const classes = new ClassNames(["dog", "bird", "cat"], "classes");
    expect((await loadData(words, pairs, { classes, classCount: 3 })).labels).toEqual([0, 2, 0]);
    expect((await loadData(words, pairs, { classCount: 2 })).labels).toEqual([1, 0, 1]);
  });

  it("aren't guessed at", async () => {
    const data = await loadData(words, pairs, { classCount: 3 });
    expect([data.hasLabels, data.notes.join()]).toEqual([false, expect.stringContaining("--classes")]);
    const classes = new ClassNames(["dog", "bird"], "classes");
    expect(await dataRefusal(words, pairs, { classes })).toMatch(/"cat" is not among/);
  });
});

describe("a study's data", () => {
  async function load(calib_data: string, more: Partial<InputSettings> = {}) {
    const model = buildModel({ inputs: { in: ["batch", 2] }, nodes: [node("Relu", ["in"], "out")] });
    const model_input = fileWith("model.onnx", encodeModel(model));
    const settings = { model_input, calib_data, seed: 0, runtime: "cpu", place: String, ...more } as const;
    return loadStudyInputs(settings, scratchFolder(), new Reporter());
  }

  it("is scored on the test split of its calibration file", async () => {
    const { calibration, evaluation } = await load(npz({ x_train: head, x_test: tail }));
    expect([calibration?.samples, evaluation?.samples]).toEqual([2, 1]);
  });

  it("stays unlabelled if it was stored so", async () => {
    const { hash } = await loadData([{ in: x, y }], pairs);
    expect((await load(npz({ in: x, y }))).calibration?.hasLabels).toBe(true);
    expect((await load(npz({ in: x, y }), { storedHashes: [hash] })).calibration?.hash).toBe(hash);
  });
});

describe("another layout", () => {
  it("has its channels moved first, and each normalised by its own mean", async () => {
    const preprocess = { mean: [0, 100, 200] };
    const data = await loadData(npz({ x: counting([2, 1, 2, 3]) }), [input("x", ["n", 3, 1, 2])], { preprocess });
    expect(data.values()).toEqual([0, 3, -99, -96, -198, -195, 6, 9, -93, -90, -192, -189]);
    expect(data.notes.join()).toMatch(/NHWC to NCHW/);
  });

  it("has its channels moved last", async () => {
    const preprocess = { mean: [0, 100, 200] };
    const data = await loadData(npz({ x: counting([1, 3, 2, 1]) }), [input("x", ["n", "h", "w", 3])], { preprocess });
    expect(data.values()).toEqual([0, -98, -196, 1, -97, -195]);
  });

  it.each([[[6, 5, 5]], [[6, 5, 5, 1]], [[6, 25]], [[2, 3, 1, 5, 5]], [[2, 3, 5, 5, 1]]])(
    "%j packs as [6, 1, 5, 5] does",
    async (dims) => {
      const grey = [input("x", ["batch", 1, 5, 5])];
      const labels = int64Tensor(range(6), dims.length === 5 ? [2, 3] : [6]);
      const clean = await loadData(npz({ x: counting([6, 1, 5, 5]), labels: int64Tensor(range(6)) }), grey);
      expect((await loadData(npz({ x: counting(dims), labels }), grey)).hash).toBe(clean.hash);
    },
  );

  it.each([
    [[5, 5, 1], ["batch", 1, "h", "w"], /could be read as \[5, 1, 5, 1\].*or as \[1, 1, 5, 5\]/],
    [[2, 3, 5, 5], ["batch", 1, 5, 5], /the others must match/],
    [[2, 8, 3, 8], ["batch", 3, 8, 8], /has shape \[2, 8, 3, 8\]/],
  ])("%j is refused for %j", async (dims, shape, message) => {
    expect(await dataRefusal(npz({ x: counting(dims) }), [input("x", shape)])).toMatch(message);
  });
});

describe("raw pixels", () => {
  const image = [input("x", ["n", 1, 2, 2])];
  const dims = [1, 1, 2, 2];
  it.each<[Tensor, boolean]>([
    [{ type: "uint8", dims, data: Uint8Array.of(0, 9, 90, 255) }, true],
    [int64Tensor([0, 9, 90, 255], dims), true],
    [floatTensor([0, 9, 90, 255], dims), true],
    [floatTensor([0, 1, 1, 0], dims), false],
    [floatTensor([-100, 9, 90, 127], dims), false],
  ])("are recognised (case %#)", async (pixels, expected) => {
    expect((await loadData(npz({ x: pixels }), image)).hasRawPixels).toBe(expected);
  });

  it("draw a warning unless preprocess brings them down", () => {
    const warns = [undefined, { mean: 0.5, std: 0.5 }, { scale: 1 }, { mean: 127.5 }].map(
      (each) => !!rawPixelsWarning(each),
    );
    expect(warns).toEqual([true, true, false, false]);
  });
});

describe("ONNX's test data", () => {
  const proto = (tensor: Tensor, name = "") =>
    toBinary(
      TensorProtoSchema,
      create(TensorProtoSchema, { name, dataType: 1, dims: tensor.dims.map(BigInt), rawData: bytesOf(tensor) }),
    );
  const two = [input("a", ["n", 2]), input("b", ["n", 2])];

  it("is read by position or by name, without its outputs", async () => {
    const folder = scratchFolder();
    const files = {
      "2/input_0": proto(counting([1, 2], 0)),
      "2/input_1": proto(counting([1, 2], 10)),
      "2/output_0": proto(counting([1, 2], 99)),
      "10/input_0": proto(counting([1, 2], 12), "b"),
      "10/input_1": proto(counting([1, 2], 2), "a"),
    };
    for (const [name, bytes] of Object.entries(files)) fileWith(`test_data_set_${name}.pb`, bytes, folder);
    const data = await loadData(folder, two);
    expect([data.values("a"), data.values("b")]).toEqual([range(4), range(4, 10)]);
    expect((await loadData(join(folder, "test_data_set_2/input_1.pb"), pairs)).values()).toEqual([10, 11]);
    expect(await dataRefusal(join(folder, "test_data_set_2/output_0.pb"), pairs)).toMatch(/an output/);
  });

  it("is refused if a file is missing or cut short", async () => {
    expect(await dataRefusal(dirname(fileWith("input_0.pb", proto(x))), two)).toMatch(/1 input file, but .* 2 inputs/);
    expect(await dataRefusal(fileWith("input_0.pb", proto(x).subarray(0, -4)), pairs)).toMatch(/whole ONNX tensor/);
  });
});
