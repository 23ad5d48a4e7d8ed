import { mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import sharp, { type Sharp } from "sharp";
import { describe, expect, it } from "vitest";
import { type ImageOptions, imageOptionsSchema } from "../../src/data/reading/source.js";
import type { Dimension } from "../../src/onnx/graph.js";
import { dataFixture, dataRefusal, fileWith, input, loadData, range } from "../support/data.js";
import { scratchFolder } from "../support/scratch.js";

const picture = (pixels: number[], height: number, width: number, channels: 1 | 3 | 4) =>
  sharp(Uint8Array.from(pixels), { raw: { height, width, channels } });
const folderOf = async (image: Sharp, name = "a.png") => dirname(fileWith(name, await image.toBuffer()));
const load = (folder: string, shape: Dimension[], image: ImageOptions = {}) =>
  loadData(folder, [input("x", shape)], { image });
const furthest = (a: number[], b: number[]) => Math.max(...b.map((value, at) => Math.abs(value - a[at])));

describe("pixels", () => {
  it.each<[Dimension[], ImageOptions, number[]]>([
    [["n", 3, 1, 2], {}, [1, 4, 2, 5, 3, 6]],
    [["n", "h", "w", 3], {}, [1, 2, 3, 4, 5, 6]],
    [[3, "h", "w"], { color: "BGR" }, [3, 6, 2, 5, 1, 4]],
    [["", "", "", ""], { layout: "NHWC", color: "BGR" }, [3, 2, 1, 6, 5, 4]],
    [[1, 4, "h", "w"], {}, [1, 4, 2, 5, 3, 6, 255, 255]],
    [["n", "h", "w"], {}, [2, 5]],
    [["h", "w", 1], {}, [2, 5]],
  ])("are arranged for %j with %j", async (shape, image, expected) => {
    expect((await load(await folderOf(picture(range(6, 1), 1, 2, 3).png()), shape, image)).values()).toEqual(expected);
  });

  it("match Pillow's grey, and its resize and centre crop", async () => {
    const folder = dirname(fileWith("a.png", readFileSync(dataFixture("gradient.png"))));
    const pillow = async (name: string) => (await loadData(dataFixture("gradient.npz"), [{ name }])).values();
    expect(furthest((await load(folder, [1, 1, 32, 48])).values(), await pillow("grey"))).toBeLessThanOrEqual(1);
    expect(
      furthest((await load(folder, [1, 3, 12, 12], { resize: 16 })).values(), await pillow("rgb")),
    ).toBeLessThanOrEqual(1);
  });

  it.each<[ImageOptions, number[]]>([
    [{ size: 2 }, [20, 30, 20, 30]],
    [{ size: 4, fit: "pad", background: 7 }, [7, 7, 7, 7, 10, 20, 30, 40, 10, 20, 30, 40, 7, 7, 7, 7]],
    [{ size: [1, 8], fit: "stretch", interpolation: "nearest" }, [10, 10, 20, 20, 30, 30, 40, 40]],
  ])("are fitted by %j", async (image, expected) => {
    const folder = await folderOf(picture([10, 20, 30, 40, 10, 20, 30, 40], 2, 4, 1).png());
    expect((await load(folder, [1, 1, "h", "w"], image)).values()).toEqual(expected);
  });

  it("keep their aspect ratio when the model fixes one side", async () => {
    expect((await load(await folderOf(picture(range(8), 2, 4, 1).png()), [1, 3, 6, "w"])).shapes()).toEqual([
      [1, 3, 6, 12],
    ]);
  });

  it("show the background where they are transparent", async () => {
    const folder = await folderOf(picture([9, 9, 9, 0, 9, 9, 9, 255], 1, 2, 4).png());
    expect((await load(folder, [1, 1, 1, 2])).values()).toEqual([255, 9]);
    expect((await load(folder, [1, 1, 1, 2], { background: 3 })).values()).toEqual([3, 9]);
  });

  it.each([{}, { resize: 8 }])("are turned as EXIF says, with %j", async (image) => {
    const darkLeft = range(128).map((at) => (at % 16 < 8 ? 0 : 200));
    const folder = await folderOf(picture(darkLeft, 8, 16, 1).withMetadata({ orientation: 6 }).jpeg(), "a.jpg");
    const data = await load(folder, [1, 1, "h", "w"], image);
    expect(data.shapes()).toEqual([[1, 1, 16, 8]]);
    expect(furthest(data.values(), darkLeft.toSorted())).toBeLessThan(4);
  });

  it.each<[string, (image: Sharp) => Sharp]>([
    ["a.JPEG", (image) => image.jpeg({ quality: 100 })],
    ["a.webp", (image) => image.webp({ lossless: true })],
    ["palette.png", (image) => image.png({ palette: true })],
    ["16-bit.png", (image) => image.toColourspace("rgb16").png()],
    ["16-bit-alpha.png", (image) => image.ensureAlpha().toColourspace("rgb16").png()],
    ["grey-alpha.png", (image) => image.ensureAlpha().toColourspace("b-w").png()],
    ["a.jfif", (image) => image.jpeg({ quality: 100 })],
  ])("are read from %s", async (name, encode) => {
    const data = await load(await folderOf(encode(picture([120, 120, 120], 1, 1, 3)), name), [1, 3, 1, 1]);
    expect(furthest(data.values(), [120, 120, 120])).toBeLessThan(3);
  });
});

describe("formats", () => {
  const copyOf = (name: string, folder?: string) =>
    dirname(fileWith(name, readFileSync(dataFixture(`images/${name}`)), folder));
  const pillow = async (name: string) => (await loadData(dataFixture("images/pillow.npz"), [{ name }])).values();
  const [rgb, grey] = [[input("x", ["n", 5, 7, 3])], [input("x", ["n", 5, 7, 1])]];

  it.each([
    "cmyk.jpg",
    "cmyk.tif",
    "rgb.tiff",
    "frames.gif",
    "rgb.bmp",
    "top-down.bmp",
    "grey.bmp",
    "palette.bmp",
    "bilevel.bmp",
  ])("%s has Pillow's RGB pixels", async (name) => {
    expect((await loadData(copyOf(name), rgb)).values()).toEqual(await pillow(name));
  });

  it.each(["grey16.png", "grey16.tif", "int32.tif", "float32.tif"])("%s keeps all its bits", async (name) => {
    const expected = await pillow(name);
    expect((await loadData(copyOf(name), grey)).values()).toEqual(expected);
    expect((await loadData(copyOf(name), rgb)).values()).toEqual(expected.flatMap((value) => [value, value, value]));
  });

  it.each([
    ["grey16.png", grey, { scale: 1 / 65535 }],
    ["grey16.png", grey, { scale: 1 / 255 }],
    ["grey16.png", grey, { std: 255 }],
    ["rgb16.png", rgb, { scale: 1 / 65535 }],
    ["rgb16.png", rgb, { scale: 1 / 255 }],
  ])("%s runs from 0 to 1, to the last bit (case %#)", async (name, inputs, preprocess) => {
    const { values, notes } = await loadData(copyOf(name), inputs, { preprocess });
    expect(values().map((value) => Math.round(value * 65535))).toEqual(await pillow(name));
    expect(notes.join()).toMatch(/16-bit/);
  });

  it("16 bits come down to 0 to 255 beside 8-bit images, and for a uint8 input", async () => {
    const stored = await pillow("grey16.png");
    const mixed = await loadData(copyOf("rgb.bmp", copyOf("grey16.png")), grey);
    expect(mixed.warnings.join()).toMatch(/other images there have 8 bits/);
    expect(
      furthest(
        mixed.values(),
        stored.map((value) => value / 257),
      ),
    ).toBeLessThan(1e-4);
    const bytes = await loadData(copyOf("grey16.png"), [input("x", ["n", 5, 7, 1], "uint8")]);
    expect(bytes.values()).toEqual(stored.map((value) => value >> 8));
  });

  it("a BMP file that is cut short is named", async () => {
    const path = fileWith("a.bmp", readFileSync(dataFixture("images/rgb.bmp")).subarray(0, 70));
    expect(await dataRefusal(dirname(path), rgb)).toMatch(/a\.bmp isn't a readable image/);
  });
});

describe("folders", () => {
  async function tree(...names: string[]) {
    const folder = scratchFolder();
    for (const [at, name] of names.entries()) fileWith(name, await picture([at], 1, 1, 1).png().toBuffer(), folder);
    return folder;
  }
  const dot = ["n", 1, 1, 1];

  it("labels by sorted subfolder, lets the classes take turns, and skips the rest", async () => {
    const folder = await tree(
      "val/dog/10.png",
      "val/dog/9.png",
      "val/cat/a.png",
      "val/cat/deep/b.png",
      ".hidden/c.png",
    );
    mkdirSync(join(folder, "val/cow"));
    symlinkSync(folder, join(folder, "val/cat/loop"), "junction");
    fileWith("README.txt", "hello", folder);
    const data = await load(folder, dot);
    expect([...data.values(), ...data.labels]).toEqual([2, 1, 3, 0, 0, 2, 0, 2]);
    expect(data.extras[0].file).toEqual(["val/cat/a.png", "val/dog/9.png", "val/cat/deep/b.png", "val/dog/10.png"]);
    expect(data.notes.join()).toMatch(/Skipped .*README\.txt.*cat\/ is 0, cow\/ is 1, dog\/ is 2/);
  });

  it("takes numbered subfolders for those classes, and gives loose images none", async () => {
    expect((await load(await tree("10/a.png", "2/a.png"), dot)).labels).toEqual([2, 10]);
    expect(await load(await tree("a/a.png", "b/a.png", "c.png"), dot)).toMatchObject({ samples: 3, hasLabels: false });
  });

  it("names a damaged image", async () => {
    const folder = await tree(...range(8).map((at) => `${at}.png`));
    for (const name of ["5.png", "6.png"])
      fileWith(name, readFileSync(dataFixture("gradient.png")).subarray(0, 80), folder);
    expect(await dataRefusal(folder, [input("x", dot)])).toMatch(/5\.png isn't a readable image/);
  });

  it.each<[Dimension[], ImageOptions, RegExp]>([
    [[1, 784], {}, /a height and a width.*\[1, 784\]/],
    [[1, 6, 8, 8], {}, /1, 3 or 4 channels/],
    [[1, 3, 8, 8], { size: 9 }, /image\.size is \[9, 9\].*\[1, 3, 8, 8\]/],
    [[1, 3, 8, 8], { layout: "NHWC" }, /image\.layout is NHWC/],
    [[1, 3, 8, 8], { color: "grey" }, /image\.color is grey/],
    [[1, 3, 8, 8], { resize: 7 }, /less than the crop/],
    [[1, 3, 8, 8], { resize: 9, fit: "pad" }, /can't go with/],
    [[1, 3, "h", "w"], { fit: "pad" }, /Give image\.size/],
  ])("refuses %j with %j", async (shape, image, message) => {
    expect(await dataRefusal(await tree("a.png"), [input("x", shape)], { image })).toMatch(message);
  });
});

it("takes options in any letter case, and suggests a misspelt one", () => {
  expect(imageOptionsSchema.parse({ color: "bgr", fit: "Pad" })).toEqual({ color: "BGR", fit: "pad" });
  expect(imageOptionsSchema.safeParse({ colour: "BGR" }).error?.issues[0].message).toMatch(/Did you mean "color"/);
});
