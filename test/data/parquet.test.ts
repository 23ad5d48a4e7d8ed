import { readFileSync } from "node:fs";
import { expect, it } from "vitest";
import { ClassNames } from "../../src/data/core/class-names.js";
import { dataFixture, dataRefusal, fileWith, input, loadData } from "../support/data.js";
import { scratchFolder } from "../support/scratch.js";

const parquet = (name: string) => dataFixture(`parquet/${name}.parquet`);
const three = [input("x", ["n", 3])];
const tokens = ["input_ids", "attention_mask"].map((name) => input(name, ["batch", "length"], "int64"));
const picture = [input("pixels", ["n", 1, 2, 2])];

it.each(["snappy", "zstd", "gzip"])("reads numbers, bools and word labels compressed with %s", async (codec) => {
  const data = await loadData(parquet(codec), three);
  expect(data.values()).toEqual([1.5, 1, -2, 2.5, 0, 0, 3.5, 1, 1000]);
  expect(data.labels).toEqual([1, 0, 1]);
  expect(data.extras[0].PassengerId).toEqual(["7", "8", "9"]);
});

it("gives lists of any length to the inputs that they are named after", async () => {
  const data = await loadData(parquet("tokens"), tokens);
  expect(data.shapes().map(String)).toEqual(["2,2", "1,3"]);
  expect(tokens.map(({ name }) => data.values(name).join(""))).toEqual(["1234567", "1110111"]);
  expect(data.labels).toEqual([1, 0, 1]);
});

it("renumbers a ClassLabel by the model's class names", async () => {
  const classes = new ClassNames(["POSITIVE", "NEUTRAL", "NEGATIVE"], "config.json");
  expect((await loadData(parquet("tokens"), tokens, { classes })).labels).toEqual([0, 2, 0]);
  const { warnings } = await loadData(parquet("tokens"), tokens, { classCount: 3 });
  expect(warnings).toEqual([expect.stringMatching(/has 2 classes, but the model has 3/)]);
});

it("reads images, nested lists and text", async () => {
  const images = await loadData(parquet("images"), picture);
  expect([...images.values(), ...images.labels]).toEqual([0, 1, 2, 3, 10, 11, 12, 13, 1, 0]);
  const arrays = await loadData(parquet("arrays"), picture);
  expect([...arrays.values(), ...arrays.labels]).toEqual([0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 0, 1]);
  expect((await loadData(parquet("tokens"), [input("text", ["n"], "string")])).samples).toBe(3);
});

it("reads a folder's shards, of the split that suits the purpose", async () => {
  const folder = scratchFolder();
  for (const name of ["train-00000-of-00002", "train-00001-of-00002", "test-00000-of-00001"]) {
    fileWith(`data/${name}.parquet`, readFileSync(parquet("snappy")), folder);
  }
  fileWith("README.md", "A data set", folder);
  expect((await loadData(folder, three)).samples).toBe(6);
  expect((await loadData(folder, three, { purpose: "evaluation" })).samples).toBe(3);
  fileWith("data/train-2.parquet", readFileSync(parquet("tokens")), folder);
  expect(await dataRefusal(folder, three)).toMatch(/train-2\.parquet has other columns/);
});

it("names a missing value's row, a file that is cut short, and text that needs tokens", async () => {
  expect(await dataRefusal(parquet("missing"), [input("x", ["n", 2])])).toMatch(/row 2, column "a" is empty/);
  const cut = fileWith("a.parquet", readFileSync(parquet("snappy")).subarray(0, 500));
  expect(await dataRefusal(cut, three)).toMatch(/isn't a readable Parquet file/);
  expect(await dataRefusal(parquet("snappy"), tokens)).toMatch(/Tokenize the text/);
});
