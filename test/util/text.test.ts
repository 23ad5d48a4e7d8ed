import { gzipSync } from "node:zlib";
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

it.each([0, 2 ** 16 - 4, 2 ** 17])("reads Windows-1252 that starts after %i bytes of ASCII", async (length) => {
  const start = "x".repeat(length);
  const path = fileWith("a.txt", Buffer.from(`${start}caf\xe9 \x935 \x80\x94\r\n\xe9`, "latin1"));
  const text = `${start}café “5 €”\né`;
  expect([readText(path, 2 ** 20), await streamed(path)]).toEqual([text, text]);
});

it.each([
  ["ok", "\xcf\xf0\xe8\xe2\xe5\xf2", /a\.txt:20002: this is neither UTF-8 nor Windows-1252/],
  ["caf\xc3\xa9", "caf\xe9", /a\.txt:20002: this isn't valid UTF-8/],
])("names the line of another code page, or of a second one", async (first, last, message) => {
  const path = fileWith("a.txt", Buffer.from(`${first}\n${"line\r\n".repeat(20_000)}${last}\n`, "latin1"));
  expect(() => readText(path, 2 ** 20)).toThrow(message);
  await expect(streamed(path)).rejects.toThrow(message);
});

it("unpacks gzip, and refuses it when it is cut short or unpacks past the limit", async () => {
  const text = "é,1\n".repeat(50_000);
  const path = fileWith("a.gz", gzipSync(text));
  expect([readText(path, 2 ** 20), await streamed(path)]).toEqual([text, text]);
  expect(() => readText(path, 2 ** 12)).toThrow(/too large once it is unpacked/);
  await expect(streamed(fileWith("a.gz", gzipSync(text).subarray(0, 99)))).rejects.toThrow(/gzip data is damaged/);
});

it("refuses what is no text file, or too large", () => {
  expect(() => readText(fileWith("a.txt", "some text\nand a \0 in it"), 99)).toThrow(/a\.txt:2: found a NUL/);
  expect(() => readText(fileWith("a.txt", "12345"), 4)).toThrow(/too large: 5 bytes, and the limit is 4/);
  expect(() => readText(scratchFolder(), 99)).toThrow(/is a folder/);
  expect(() => readText("nowhere.txt", 99)).toThrow(/nowhere\.txt: no such file/);
});
