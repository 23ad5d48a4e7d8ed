import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { unzipSync } from "fflate";
import { describe, expect, it } from "vitest";
import { numberArray } from "../../src/data/core/array.js";
import { transposed } from "../../src/data/core/bytes.js";
import { readNpy } from "../../src/data/sources/npy.js";
import { elementCount, floatTensor, int64Tensor } from "../../src/onnx/tensor.js";
import { InputError } from "../../src/util/errors.js";
import { dataFixture, dataRefusal, fileWith, input, loadData, range } from "../support/data.js";
import { randomTensor } from "../support/models.js";
import { writeNpy, writeNpz } from "../support/npy.js";
import { scratchFolder } from "../support/scratch.js";

const inputs = [input("x", ["batch", 3, 4])];

describe("files written by NumPy", () => {
  it.each(Object.entries(unzipSync(readFileSync(dataFixture("dtypes.npz")))))("reads %s", async (name, bytes) => {
    const expected = range(24).map((at) => ({ b: at % 2, u: at, i: at - 12, f: (at - 12) / 4 })[name[0]]);
    expect((await loadData(fileWith(name, bytes), inputs)).values()).toEqual(expected);
  });

  it.each(["plain.npy", "fortran-big-endian.npy", "version2.npy", "version3.npy", "unnamed.npz", "savetxt.txt"])(
    "reads %s",
    async (name) => {
      const data = await loadData(dataFixture(name), inputs);
      expect([data.shapes(), data.values(), data.hasLabels]).toEqual([[[2, 3, 4]], range(24), false]);
    },
  );

  it.each(["stored.npz", "compressed.npz", "zip64.npz"])("reads labels and text from %s", async (name) => {
    const data = await loadData(dataFixture(name), inputs);
    expect([data.values(), data.labels]).toEqual([range(24), [7, 2]]);
    expect(data.extras).toEqual([{ text: ["añ😀", "b"], raw: ["ab", "c"] }]);
  });

  it("skips a pickle that the model doesn't need, with a note", async () => {
    expect((await loadData(dataFixture("compressed.npz"), inputs)).notes).toEqual([
      expect.stringMatching(/"meta".*pickle/),
    ]);
  });

  it.each([
    ["pickled.npy", /pickled\.npy .*pickle.*never loaded/],
    ["pickled.npz", /"x" can't be used.*pickle/],
    ["structured.npy", /structured array/],
    ["complex.npy", /"<c8" isn't supported/],
  ])("refuses %s", async (name, message) => {
    expect(await dataRefusal(dataFixture(name), inputs)).toMatch(message);
  });
});

describe("damaged and mistaken files", () => {
  it.each([
    ["a.npy", "", /is empty/],
    ["a.npz", "version https://git-lfs.github.com/spec/v1\n", /Git LFS pointer/],
    ["a.npy", "1,2,3", /isn't a NumPy/],
    ["a.pkl", Buffer.from([0x80, 4, 0x95]), /Python pickle/],
    ["a.wav", "RIFF", /isn't a kind of data.*\.npy/],
    ["a.npy", readFileSync(dataFixture("plain.npy")).subarray(0, -4), /truncated.*96 bytes.*only 92/],
    ["a.npz", readFileSync(dataFixture("stored.npz")).subarray(0, -40), /truncated or corrupt/],
  ])("says what %s is (case %#)", async (name, content, message) => {
    expect(await dataRefusal(fileWith(name, content), inputs)).toMatch(message);
  });

  it("names a missing file and its role", async () => {
    expect(await dataRefusal("nowhere.npz", inputs)).toMatch(/^calib_data: nowhere\.npz: no such file/);
  });

  it("streams a large compressed array, and notices a flipped bit in it", async () => {
    const x = randomTensor([30_000, 3, 4]);
    const path = writeNpz(join(scratchFolder(), "a.npz"), { x }, 1);
    const data = await loadData(path, inputs, { batchSize: 30_000 });
    expect(Buffer.from(data.batches[0].feeds.x.data.buffer).equals(Buffer.from(x.data.buffer))).toBe(true);
    const bytes = readFileSync(path);
    bytes[bytes.length >> 1] ^= 1;
    expect(await dataRefusal(fileWith("a.npz", bytes), inputs)).toMatch(/x\.npy is corrupt/);
  });

  it.each(["stored.npz", "compressed.npz", "zip64.npz"])("never misreads %s with one byte changed", async (name) => {
    const whole = readFileSync(dataFixture(name));
    const property = fc.asyncProperty(fc.nat(whole.length - 1), fc.integer({ min: 1, max: 255 }), async (at, bits) => {
      const bytes = Buffer.from(whole);
      bytes[at] ^= bits;
      const outcome = await loadData(fileWith(name, bytes), inputs).catch((error: Error) => error);
      if (outcome instanceof Error) expect(outcome).toBeInstanceOf(InputError);
      else expect(outcome.values()).toEqual(range(24));
    });
    await fc.assert(property, { seed: 1, numRuns: 80 });
  });
});

describe("the .npy header", () => {
  function parse(header: string, dataBytes: number) {
    const start = Buffer.from("\x93NUMPY\x01\0\0\0", "latin1");
    start.writeUInt16LE(header.length, 8);
    const bytes = Buffer.concat([start, Buffer.from(header, "latin1"), Buffer.alloc(dataBytes)]);
    return readNpy({ size: bytes.length, open: (from) => [bytes.subarray(from)] }, "a.npy");
  }

  it("is read with its keys in any order, quoting and spacing", async () => {
    const style = fc.record({
      dims: fc.array(fc.nat(4), { maxLength: 5 }),
      order: fc.shuffledSubarray([0, 1, 2], { minLength: 3 }),
      quote: fc.constantFrom("'", '"'),
      gap: fc.constantFrom("", " ", "  "),
      long: fc.constantFrom("", "L"),
    });
    const property = fc.asyncProperty(style, async ({ dims, order, quote, gap, long }) => {
      const shape = dims.map((size) => `${size}${long},`).join(gap);
      const fields = ["'descr':~'<i2'", "'fortran_order':~False", `'shape':~(${shape})`];
      const header = `{${order.map((at) => fields[at]).join(",~")}}\n`.replaceAll("~", gap).replaceAll("'", quote);
      expect(await parse(header, 2 * elementCount(dims))).toMatchObject({ type: "int16", dims });
    });
    await fc.assert(property, { seed: 1 });
  });

  it("gives an array of the file's size or a refusal, however it is edited", async () => {
    const clean = "{'descr': '<f4', 'fortran_order': True, 'shape': (2, 3), }";
    const property = fc.asyncProperty(
      fc.nat(clean.length),
      fc.nat(4),
      fc.string({ maxLength: 4 }),
      async (at, cut, text) => {
        const outcome = await parse(clean.slice(0, at) + text + clean.slice(at + cut), 24).catch(
          (error: Error) => error,
        );
        if (outcome instanceof Error) expect(outcome).toBeInstanceOf(InputError);
        else if (typeof outcome !== "string") expect(elementCount(outcome.dims) * outcome.itemSize).toBe(24);
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 300 });
  });
});

it("transposes through a temporary file as index arithmetic does", async () => {
  const sides = fc.array(fc.integer({ min: 1, max: 4 }), { minLength: 3, maxLength: 3 });
  const orders = fc.shuffledSubarray([0, 1, 2], { minLength: 3 });
  const property = fc.asyncProperty(sides, orders, fc.integer({ min: 1, max: 80 }), async (dims, order, maxBytes) => {
    const array = transposed(numberArray("uint8", dims, Uint8Array.from(range(elementCount(dims)))), order, maxBytes);
    const found: number[] = [];
    for await (const chunk of array.chunks(scratchFolder())) found.push(...chunk);
    const [a, b, c] = order.map((axis) => range(dims[axis]).map((at) => at * elementCount(dims.slice(axis + 1))));
    expect(found).toEqual(a.flatMap((i) => b.flatMap((j) => c.map((k) => i + j + k))));
  });
  await fc.assert(property, { seed: 1, numRuns: 50 });
});

describe("folders of arrays", () => {
  it("reads batches of different shapes in natural order, and notes stray files", async () => {
    const folder = scratchFolder();
    writeNpy(join(folder, "batch_10.npy"), floatTensor([7, 8, 9], [1, 3]));
    writeNpz(join(folder, "batch_2.npz"), { x: floatTensor([5, 6], [1, 2]) });
    writeNpy(join(folder, "batch_1.npy"), floatTensor([1, 2, 3, 4], [2, 2]));
    for (const name of ["notes.md", "._batch_1.npy"]) fileWith(name, "hello", folder);
    const data = await loadData(folder, [input("x", ["batch", "length"])]);
    expect(data.values()).toEqual(range(9, 1));
    expect(data.shapes().map(String)).toEqual(["3,2", "1,3"]);
    expect(data.notes).toEqual([expect.stringMatching(/Skipped .*: notes\.md\.$/)]);
  });

  it("joins files that are named after the inputs", async () => {
    const folder = scratchFolder();
    for (const [at, name] of ["ids", "mask", "labels"].entries()) {
      writeNpy(join(folder, `${name}.npy`), int64Tensor(range(2, 2 * at), [2, 1]));
    }
    const data = await loadData(folder, [input("ids", ["n", 1], "int64"), input("mask", ["n", 1], "int64")]);
    expect([...data.values("ids"), ...data.values("mask"), ...data.labels]).toEqual(range(6));
  });

  it("refuses an empty folder, and one that is labelled in part", async () => {
    const folder = scratchFolder();
    expect(await dataRefusal(folder, inputs)).toMatch(/it is empty/);
    writeNpz(join(folder, "a.npz"), { x: randomTensor([1, 3, 4]), labels: int64Tensor([1]) });
    writeNpz(join(folder, "b.npz"), { x: randomTensor([1, 3, 4]) });
    expect(await dataRefusal(folder, inputs)).toMatch(/a\.npz has labels, but .*b\.npz has none/);
  });
});
