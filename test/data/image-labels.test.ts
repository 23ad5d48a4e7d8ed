import { join } from "node:path";
import sharp from "sharp";
import { describe, expect, it } from "vitest";
import { classesOf } from "../../src/data/class-list.js";
import { ClassNames } from "../../src/data/core/class-names.js";
import type { PackOptions } from "../../src/data/pack.js";
import type { Graph } from "../../src/onnx/graph.js";
import { dataRefusal, fileWith, input, loadData } from "../support/data.js";
import { scratchFolder } from "../support/scratch.js";

const DOT = [input("x", ["n", 1, 1, 1])];

/** Writes images of one pixel, which is each one's place in `names`, and any text files. */
async function tree(names: string[], texts: Record<string, string> = {}) {
  const folder = scratchFolder();
  for (const [at, name] of names.entries()) {
    const png = sharp(Uint8Array.of(at), { raw: { height: 1, width: 1, channels: 1 } }).png();
    fileWith(name, await png.toBuffer(), folder);
  }
  for (const [name, text] of Object.entries(texts)) fileWith(name, text, folder);
  return folder;
}

/** Reads the data, with each image's label by its pixel. */
async function read(source: string, options: Partial<PackOptions> = {}) {
  const data = await loadData(source, DOT, { purpose: "evaluation", ...options });
  return { ...data, byPixel: Object.fromEntries(data.values().map((pixel, at) => [pixel, data.labels[at]])) };
}

const inFolders = (names: string[]) => tree(names.map((name) => `${name}/a.png`));
const classes = new ClassNames(["dog", "Sea lion", "cat", "cow"], "classes");

describe("class folders", () => {
  // Imagenette's tench, English springer and parachute are ImageNet's classes 0, 217 and 701.
  const synsets = ["n01440764", "n02102040", "n03888257"];

  it.each<[string[], Partial<PackOptions>, number[]]>([
    [synsets, { classCount: 1000 }, [0, 217, 701]],
    [synsets, { classCount: 1001 }, [1, 218, 702]],
    [synsets, { classCount: 3 }, [0, 1, 2]],
    [["n15075141-toilet_tissue", "n01443537-goldfish"], { classCount: 1000 }, [999, 1]],
    [["CAT", "sea_lion"], { classes }, [2, 1]],
    [["cow"], { classes }, [3]],
    [["3", "1"], { classes }, [3, 1]],
    [["b", "a"], { classes: new ClassNames(["x", "y"], "config.json", false) }, [1, 0]],
    [["train", "test tube", "truck"], {}, [1, 0, 2]],
  ])("%j get the model's numbers (case %#)", async (names, options, expected) => {
    const { byPixel, labelDoubt } = await read(await inFolders(names), options);
    expect([Object.values(byPixel), labelDoubt]).toEqual([expected, undefined]);
  });

  it("are a guess when the model has more classes", async () => {
    const sorted = await read(await inFolders(["cat", "dog"]), { classCount: 10 });
    expect(sorted.labelDoubt).toMatch(/has 2 classes and the model has 10/);
    expect((await read(await inFolders(["class_3", "class_7"]), { classCount: 10 })).labels).toEqual([3, 7]);
  });

  it("must be among the given classes, except for calibration", async () => {
    const folder = await inFolders(["cats", "dog"]);
    const message = await dataRefusal(folder, DOT, { classes, purpose: "evaluation" });
    expect(message).toMatch(/"cats" is not among.*Did you mean "cat"/);
    expect((await read(folder, { classes, purpose: "calibration" })).samples).toBe(2);
  });
});

it("a stored study can still get the labels that sorted order gave it", async () => {
  const folder = await inFolders(["n01440764", "n02102040"]);
  expect(await read(folder, { classCount: 1000 })).toMatchObject({ labels: [0, 217], inferred: true });
  expect((await read(folder, { classCount: 1000, isLiteral: true })).labels).toEqual([0, 1]);
});

describe("splits", () => {
  it.each([
    ["train", "val"],
    ["Training", "Testing"],
    ["data/seg_train", "data/seg_test"],
  ])("%s is for calibration and %s for evaluation, with the classes of both", async (train, val) => {
    const folder = await tree([
      `${train}/a/1.png`,
      `${train}/b/1.png`,
      `${train}/c/1.png`,
      `${val}/a/1.png`,
      `${val}/c/1.png`,
    ]);
    expect((await read(folder, { purpose: "calibration" })).byPixel).toEqual({ 0: 0, 1: 1, 2: 2 });
    const { byPixel, notes } = await read(folder);
    expect(byPixel).toEqual({ 3: 0, 4: 2 });
    expect(notes.join()).toMatch(/is read for evaluation/);
  });

  it("are no classes when they hold loose images, and val comes before test", async () => {
    const data = await read(await inFolders(["test", "train", "val"]));
    expect([data.values(), data.hasLabels]).toEqual([[2], false]);
  });

  it("may be lists of one folder's images", async () => {
    const folder = await tree(["images/a.png", "images/b.png"], { "train.txt": "a.png 4", "val.txt": "b.png 5" });
    expect((await read(folder, { purpose: "calibration" })).byPixel).toEqual({ 0: 4 });
    expect((await read(folder)).byPixel).toEqual({ 1: 5 });
  });
});

describe("label files", () => {
  const images = ["val/1.png", "val/2.png", "val/x 3.png"];

  it.each([
    ["val/val.txt", "x 3.png 0\r\n1.png 2\r\n2.png 1\r\nabsent.png 3\r\n"],
    ["val.txt", "val/1.png 2\nval/2.png 1\nval/x 3.png 0\ntrain/1.png 3"],
    ["val/labels.csv", ",width,label,file\n0,9,2,1.png\n1,9,1,2.png\n2,9,0,x 3.png"],
    ["val/labels.csv", "id;breed\n1;cat\n2;sea lion\nx 3;dog"],
    ["val_labels.csv", 'C:\\data\\1.png,2\nC:\\data\\2.png,1\n"C:\\data\\x 3.png",0'],
    ["val/val_annotations.txt", "1.png\tcat\t0\t9\n2.png\tSea lion\t0\t9\nx 3.png\tdog\t0\t9"],
    ["val/labels.txt", "2\n1\n0\n"],
  ])("%s labels a flat folder: %j", async (name, text) => {
    const root = await tree(images, { [name]: text });
    for (const folder of [root, join(root, "val")]) {
      expect((await read(folder, { classes })).byPixel).toEqual({ 0: 2, 1: 1, 2: 0 });
    }
  });

  it.each(["2.png 7\n1.png 8", "path,label\nval/2.png,7\nval/1.png,8"])("%j may be the data itself", async (text) => {
    const root = await tree([...images, "train/1.png"], { "val.txt": text });
    expect((await read(join(root, "val.txt"))).byPixel).toEqual({ 0: 8, 1: 7 });
  });

  it("leave an unlisted image out of accuracy, with a warning", async () => {
    const { labels, warnings } = await read(await tree(["a.png", "b.png"], { "labels.csv": "b.png,3" }));
    expect(labels).toEqual([-1, 3]);
    expect(warnings.join()).toMatch(/no label for a\.png/);
  });

  it.each([
    ["train.csv", "1.png,0\n2.png,1", /^$/],
    ["val/captions.csv", "image,caption\n1.png,a dog on the grass\n2.png,two cats on a sofa", /^$/],
    ["val/labels.csv", "1.png,0\n1.png,1", /gives 1\.png two labels/],
    ["val/labels.csv", "image,age,sex\n1.png,30,1", /which column has their labels/],
  ])("%s gives no labels: %j", async (name, text, warning) => {
    const { hasLabels, warnings } = await read(join(await tree(images, { [name]: text }), "val"));
    expect(hasLabels).toBe(false);
    expect(warnings.join()).toMatch(warning);
  });
});

describe("class lists", () => {
  const modelIn = (folder: string, width: number) => ({
    path: join(folder, "model.onnx"),
    graph: { outputs: [input("logits", ["n", width])] } as Graph,
  });

  it.each([
    ["classes.txt", "\uFEFFdog\r\nsea lion\r\n\r\n"],
    ["classes.txt", "1 sea lion\n0 dog"],
    ["classes.txt", "{0: 'dog',\n 1: 'sea lion'}"],
    ["synset_words.txt", "n00000001 dog, hound\nn00000002 otary, sea lion"],
    ["config.json", '{"id2label": {"1": "sea lion", "0": "dog"}}'],
    ["class_to_idx.json", '{"sea lion": 1, "dog": 0}'],
    ["index.json", '{"0": ["n00000001", "dog"], "1": ["n00000002", "sea_lion"]}'],
    ["data.yaml", "names: [dog, sea lion]"],
  ])("are read from %s: %j", (name, text) => {
    const found = classesOf(modelIn(scratchFolder(), 2), fileWith(name, text), "classes").classes;
    expect(["dog", "Sea-Lion", "cat"].map((word) => found?.numberOf(word))).toEqual([0, 1, undefined]);
  });

  it("come from a config.json beside the model, if it names that model's classes", () => {
    const beside = (text: string, width: number) =>
      classesOf(modelIn(join(fileWith("config.json", text), ".."), width), undefined, "classes").classes?.names;
    expect(beside('{"id2label": {"0": "no", "1": "yes"}}', 2)).toEqual(["no", "yes"]);
    expect(beside('{"id2label": {"0": "no", "1": "yes"}}', 3)).toBeUndefined();
    expect(beside('{"id2label": {"0": "LABEL_0", "1": "LABEL_1"}}', 2)).toBeUndefined();
    expect(beside("{", 2)).toBeUndefined();
  });

  it("give no number to a name that two classes share", () => {
    const cranes = new ClassNames(["crane", "stork", "crane"], "classes");
    expect(cranes.numberOf("crane")).toBeUndefined();
    expect(cranes.explain("crane")).toMatch(/classes 0 and 2/);
  });
});
