import fc from "fast-check";
import { expect, it } from "vitest";
import { readText, streamText } from "../../src/util/text-file.js";
import { fileWith } from "../support/data.js";
import { scratchFolder } from "../support/scratch.js";

const encoders = [
  (text: string) => Buffer.from(text),
  (text: string) => Buffer.from(text, "utf16le"),
  (text: string) => Buffer.from(text, "utf16le").swap16(),
];

async function streamed(path: string) {
  let text = "";
  for await (const piece of streamText(path)) text += piece;
  return text;
}

it("gives the same text in any encoding and with any line ends, whole or streamed", async () => {
  const style = fc.record({
    tail: fc.string({ unit: fc.constantFrom("a", "é", "字", "😀", "\n"), minLength: 8 }),
    encode: fc.constantFrom(...encoders),
    mark: fc.constantFrom("", "\uFEFF"),
    end: fc.constantFrom("\n", "\r\n", "\r"),
    short: fc.nat(8),
  });
  const property = fc.asyncProperty(style, async ({ tail, encode, mark, end, short }) => {
    // The tail straddles the stream's pieces of 64 kB.
    const text = "x".repeat(2 ** 16 - short) + tail;
    const path = fileWith("a.txt", encode(mark + text.replaceAll("\n", end)));
    expect([readText(path, 2 ** 20), await streamed(path)]).toEqual([text, text]);
  });
  await fc.assert(property, { seed: 1, numRuns: 60 });
});

it("names the line of a byte from a legacy code page", async () => {
  const path = fileWith("a.txt", Buffer.from(`${"line\r\n".repeat(20_000)}café\n`, "latin1"));
  expect(() => readText(path, 2 ** 20)).toThrow(/a\.txt:20001: this isn't valid UTF-8/);
  await expect(streamed(path)).rejects.toThrow(/a\.txt:20001: this isn't valid UTF-8/);
});

it("refuses what is no text file, or too large", () => {
  expect(() => readText(fileWith("a.txt", "some text\nand a \0 in it"), 99)).toThrow(/a\.txt:2: found a NUL/);
  expect(() => readText(fileWith("a.txt", "12345"), 4)).toThrow(/too large: 5 bytes, and the limit is 4/);
  expect(() => readText(scratchFolder(), 99)).toThrow(/is a folder/);
  expect(() => readText("nowhere.txt", 99)).toThrow(/nowhere\.txt: no such file/);
});
