import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { numberIn } from "../../src/data/sources/csv-numbers.js";
import { type Row, splitRows } from "../../src/data/sources/csv-table.js";
import { InputError } from "../../src/util/errors.js";
import { dataRefusal, fileWith, input, loadData, range } from "../support/data.js";

const inputs = [input("x", ["batch", 2])];
const clean = "a,b,label\n1.5,-2,1\n0.25,1000,0\n";
const csv = (content: string | Uint8Array) => fileWith("a.csv", content);

describe("a table as people save it", () => {
  it.each([
    ["clean", clean],
    ["a byte-order mark and CRLF", `\uFEFF${clean.replaceAll("\n", "\r\n")}`],
    ["UTF-16 and tabs", Buffer.from(`\uFEFF${clean.replaceAll(",", "\t")}`, "utf16le")],
    ["semicolons and decimal commas", "a;b;Label\n1,5;-2;1\n0,25;1.000,0;0"],
    ["points between thousands", "a;b;Label\n1,5;-2;1\n0,25;1.000;0"],
    ["quoted decimal commas", 'a,b,label\n"1,5",-2,1\n"0,25",1000,0'],
    ["thousands separators", 'a,b,label\n1.5,−2,1\n0.25,"1,000",0'],
    ["a title", `Calibration set, 2024\n\n${clean}`],
    ["a padded title and empty rows", "Calibration set,,\n,,\na,b,label\n1.5,-2,1\n,,\n0.25,1e3,0\n\n"],
    ["Excel's sep line", `sep=;\n${clean.replaceAll(",", ";")}`],
    ["quotes and spaces", '"a", "b", "label"\n"1.5", " -2", TRUE\n.25 , +1000, FALSE'],
    ["spaces after quotes", '"a" ,"b" ,"label" \n"1.5" ,-2,1\n0.25,"1000" ,0'],
    ["columns aligned with spaces", "   a     b  label\n 1.5    -2      1\n0.25  1000      0"],
    ["the labels first, and trailing delimiters", "target,a,b,\n1,1.5,-2,\n0,0.25,1000,\n"],
    ["an index from pandas", ",0,1,label\n0,1.5,-2,1\n1,0.25,1000,0\n"],
    ["a header from np.savetxt", `# ${clean}`],
    ["numbered columns out of order", "x_10,x_9,label\n-2,1.5,1\n1000,0.25,0"],
    ["Windows-1252", Buffer.from(clean.replace("a,b", "gr\xf6\xdfe,\x80"), "latin1")],
    ["percentages", "a,b,label\n150%,-200%,1\n25 %,100000%,0"],
    ["accountants' numbers", 'a,b,label\n$1.50,(2),1\n$0.25,"1,000.00",0'],
    ["a trailing minus and full-width digits", "a,b,label\n１．５,2-,1\n0.25,1000,0"],
    ["a code fence", `\`\`\`csv\n${clean}\`\`\`\n`],
    ["no header, and the labels last", "1.5,-2,1\n0.25,1000,0"],
    ["no header, and words last", "1.5,-2,dog\n0.25,1000,cat"],
    ["an id, and the labels second", "PassengerId,Survived,a,b\n1,1,1.5,-2\n2,0,0.25,1000"],
    ["labels of yes and no", "a,b,y\n1.5,-2,Yes\n0.25,1000,no"],
    ["a row of units", clean.replace("\n", "\ncm,kg,-\n")],
  ])("is read with %s", async (_, content) => {
    const data = await loadData(csv(content), inputs);
    expect([...data.values(), ...data.labels]).toEqual([1.5, -2, 0.25, 1000, 1, 0]);
  });

  it("needs no header, and takes the input's shape", async () => {
    const data = await loadData(csv("1,2,3,4\n5,6,7,8"), [input("x", [1, 1, 2, 2])]);
    expect([data.values(), data.shapes()[0], data.notes]).toEqual([range(8, 1), [1, 1, 2, 2], []]);
  });

  it("reads 1.234 by the decimal mark of the other numbers", async () => {
    expect((await loadData(csv("1.234;2\n3;4"), inputs)).values()).toEqual([Math.fround(1.234), 2, 3, 4]);
    const german = await loadData(csv("1.234;2\n3,5;4"), inputs);
    expect([german.values(), german.notes]).toEqual([[1234, 2, 3.5, 4], [expect.stringMatching(/1\.234 is 1234/)]]);
  });

  it("notes that it took 0, 1, 2 for a header", async () => {
    const data = await loadData(csv("0,1,2\n4,5,6\n"), [input("x", ["n", "features"])]);
    expect([data.values(), data.notes]).toEqual([[4, 5, 6], [expect.stringMatching(/line 1 .* column numbers/)]]);
  });

  it("gives columns to several inputs by name, and the rest to evaluators", async () => {
    const several = [input("ids", ["n", "length"], "int64"), input("age", ["n"]), input("h", [2, "n", 1])];
    const data = await loadData(
      csv('ids_0,ids_1,age,h[0],h[1],text\n1,2,30,5,6,"a,\n""b"""\n3,4,40,7,8,007\n'),
      several,
    );
    expect(several.map(({ name }) => String(data.values(name)))).toEqual(["1,2,3,4", "30,40", "5,7,6,8"]);
    expect(data.extras).toEqual([{ text: ['a,\n"b"', "007"] }]);
  });

  it("streams a long file, and names the line of a late mistake", async () => {
    const rows = range(20_000)
      .map((at) => `${at},1\n`)
      .join("");
    const tokens = [input("x", ["n", 2], "int64")];
    expect((await loadData(csv(rows), tokens)).values()).toEqual(range(20_000).flatMap((at) => [at, 1]));
    expect(await dataRefusal(csv(`${rows}1,2.5`), tokens)).toMatch(/a\.csv:20001: input "x" holds 2\.5/);
  });

  it.each([
    [`${clean}3,,1`, /a\.csv:4: column "b" is empty/],
    [`${clean}3,NaN,1`, /a\.csv:4: column "b" holds "NaN"/],
    [`${clean}3,"4,5",1`, /a\.csv:4: column "b" holds "4,5".*0\.5/],
    [`${clean}3,4,1,9`, /a\.csv:4: this row has 4 cells.*3 columns/],
    [`${clean}3,"4,1\n`, /a\.csv:4: a quote .* never closed/],
    ['a,b,text\n1,2,"x\ny"\n\n3,oops,"z\nz"', /a\.csv:5: column "b" holds "oops"/],
    ["1,oops\n2,3\n4,5", /a\.csv:1: column 2 holds "oops"/],
    ["#DIV/0!,1\n2,3\n4,5", /a\.csv:1: column 1 holds "#DIV\/0!"/],
    ["a,b\n1,2 kg", /1 columns of numbers.*hold text, not plain numbers: b/],
    ["a,b\n1,\n2,3\n4,5", /a\.csv:2: column "b" is empty/],
    ["id,a,b\nx,1,2\ny,3,4\nTotal,4,7", /a\.csv:4: .*"Total"/],
    ['a,b\n"1,234",2', /a\.csv:2: the comma in "1,234" may mark decimals or thousands/],
    ["1,2,0,5\n3,4,1,7\n3,4,1,7", /4 columns of numbers.*\[batch, 2\].*--feature-columns/],
    ["a,b\n", /no rows of numbers/],
  ])("refuses %j", async (content, message) => {
    expect(await dataRefusal(csv(content), inputs)).toMatch(message);
  });
});

describe("properties", () => {
  const delimiters = fc.constantFrom(",", ";", "\t", "|");

  it("splits any quoted cells back out, wherever the text is cut", async () => {
    const cell = fc.string({ unit: fc.constantFrom(...'a1,;\t|"\n ') }).map((text) => `<${text}>`);
    const rows = fc.array(fc.array(cell, { minLength: 1, maxLength: 4 }), { maxLength: 4 });
    const property = fc.asyncProperty(rows, delimiters, fc.nat(60), async (table, delimiter, cut) => {
      const text = table.map((row) => row.map((each) => `"${each.replaceAll('"', '""')}"`).join(delimiter)).join("\n");
      const found: Row[] = [];
      for await (const some of splitRows("a.csv", delimiter, [text.slice(0, cut), text.slice(cut)]))
        found.push(...some);
      expect(found.map(({ cells }) => cells)).toEqual(table);
    });
    await fc.assert(property, { seed: 1, numRuns: 300 });
  });

  it("reads numbers as Intl writes them", () => {
    const locales = fc.constantFrom<[string, "." | ","][]>(
      ["en-US", "."],
      ["de-CH", "."],
      ["de-DE", ","],
      ["fr-FR", ","],
      ["sv-SE", ","],
    );
    const property = fc.property(fc.integer(), locales, (cents, [locale, mark]) => {
      expect(numberIn((cents / 100).toLocaleString(locale, { minimumFractionDigits: 2 }), mark)).toBe(cents / 100);
    });
    fc.assert(property, { seed: 1 });
  });

  it("finds the dialect of any table of numbers", async () => {
    const value = fc.float({ noNaN: true, noDefaultInfinity: true }).map((each) => each + 0);
    const rows = fc.array(fc.tuple(value, value), { minLength: 1, maxLength: 5 });
    const property = fc.asyncProperty(
      rows,
      delimiters,
      fc.nat(2),
      fc.boolean(),
      async (table, delimiter, headings, commas) => {
        const write = (each: number) => String(each).replace(".", commas && delimiter === ";" ? "," : ".");
        const lines = [...[["My data"], ["a", "b"]].slice(headings), ...table.map((row) => row.map(write))];
        const data = await loadData(csv(lines.map((cells) => cells.join(delimiter)).join("\n")), inputs);
        expect(data.values()).toEqual(table.flat());
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 60 });
  });

  it("gives finite numbers or an InputError for any text", async () => {
    const unit = fc.constantFrom("1", "2.5", ",", ",", ";", "\n", "\n", '"', " ", "a", "label", "#", "1,2\n");
    const property = fc.asyncProperty(fc.string({ unit, maxLength: 20 }), async (text) => {
      const outcome = await loadData(csv(text), inputs).catch((error: Error) => error);
      if (outcome instanceof Error) expect(outcome).toBeInstanceOf(InputError);
      else expect(outcome.values().filter(Number.isFinite)).toHaveLength(2 * outcome.samples);
    });
    await fc.assert(property, { seed: 1, numRuns: 200 });
  });
});
