import { gzipSync } from "node:zlib";
import { describe, expect, it } from "vitest";
import { ClassNames } from "../../src/data/core/class-names.js";
import type { PackOptions } from "../../src/data/pack.js";
import { dataRefusal, fileWith, input, loadData, range } from "../support/data.js";

const wide = (width: number | string) => [input("input", ["n", width])];
const csv = (text: string) => fileWith("a.csv", text.replaceAll(" ", "\n"));
const read = (text: string, width: number | string, options: Partial<PackOptions> = {}) =>
  loadData(csv(text), wide(width), options);

describe("features and labels", () => {
  it.each([
    ["a yes/no feature, and y", "age,smoker,y 30,yes,0 40,no,1", 2, [30, 1, 40, 0], [0, 1]],
    ["the same for any width", "age,smoker,y 30,Y,0 40,N,1", "width", [30, 1, 40, 0], [0, 1]],
    ["a yes/no feature, and a last column", "age,smoker,ill 30,yes,0 40,no,1", 2, [30, 1, 40, 0], [0, 1]],
    ["a yes/no column too many", "a,checked,b,label 1,yes,2,0 3,no,4,1", 2, [1, 2, 3, 4], [0, 1]],
    ["a point", "x,y,seen 1,2,yes 3,4,no", 2, [1, 2, 3, 4], []],
    ["x and its label", "x,y 5,1 6,0", 1, [5, 6], [1, 0]],
    ["a yes/no feature before x and y", "smoker,x,y yes,5,1 no,6,0", 2, [1, 5, 0, 6], [1, 0]],
    ["a regression's target", "a,b,y 1,2,0.5 3,4,1.5", 2, [1, 2, 3, 4], []],
    ["ids of rows", "customer_id,a,b 11,1,2 17,3,4", "width", [1, 2, 3, 4], []],
    ["ids that are features", "user_id,item_id,label 1,2,0 3,4,1", 2, [1, 2, 3, 4], [0, 1]],
    ["labels first, without a header", "1,0,0 0,200,0 1,17,0", 2, [0, 0, 200, 0, 17, 0], [1, 0, 1]],
  ])("reads %s", async (_, text, width, values, labels) => {
    const data = await read(text, width);
    expect([data.values(), data.labels]).toEqual([values, labels]);
  });

  it("never feeds y in the place of a column of words", async () => {
    const message = await dataRefusal(csv("age,sex,y 30,male,0 40,female,1"), wide(2));
    expect(message).toMatch(/labels in column "y".*hold text, not plain numbers: sex/);
  });

  it("warns when it must feed an id", async () => {
    const { warnings } = await read("PassengerId,sex,age 1,male,30 2,female,40", 2);
    expect(warnings).toEqual([expect.stringMatching(/fed PassengerId/)]);
  });

  it("takes the columns that are given, by name or position", async () => {
    const text = "a,y,B,label,c 1,2,3,0,1 4,5,6,1,0";
    const data = await read(text, 2, { columns: { features: ["b", 2], label: "c" } });
    expect([...data.values(), ...data.labels]).toEqual([3, 2, 6, 5, 1, 0]);
    expect((await read("a,label 1,0", 1, { columns: { label: "none" } })).hasLabels).toBe(false);
    const several = [input("p", ["n", 2]), input("q", ["n"])];
    const dealt = await loadData(csv(text), several, { columns: { features: ["c", "a", "y"] } });
    expect([dealt.values("p"), dealt.values("q")].map(String)).toEqual(["1,1,0,4", "2,5"]);
  });

  it.each([
    [{ features: ["age", "hieght"] }, /no column "hieght".*Did you mean.*height/],
    [{ features: ["age"] }, /lists 1 columns.*\[n, 2\]/],
    [{ features: ["age", "ill"], label: "ill" }, /as a feature and as the label/],
    [{ label: "sick" }, /no column "sick"/],
  ])("refuses the columns %j", async (columns, message) => {
    expect(await dataRefusal(csv("age,height,ill 1,2,0"), wide(2), { columns })).toMatch(message);
  });

  it("reads a gzipped file as the plain one", async () => {
    const zipped = await loadData(fileWith("a.csv.gz", gzipSync("a,b\n1,2\n")), wide(2));
    expect(zipped.hash).toBe((await read("a,b 1,2", 2)).hash);
  });
});

describe("a study's second table", () => {
  const after = async (first: string, options: Partial<PackOptions> = {}) => {
    const shared = { ...options, tables: {} };
    await read(first, 2, shared);
    return shared;
  };

  it("is matched to the first by name", async () => {
    const data = await read("ill,extra,B,A 1,9,4,3", 2, await after("a,b,ill 1,2,0 1,2,1"));
    expect([...data.values(), ...data.labels]).toEqual([3, 4, 1]);
  });

  it("may rename a column, with a warning, but not move the others too", async () => {
    expect((await read("a,c 1,2", 2, await after("a,b 1,2"))).warnings).toEqual([expect.stringMatching(/lacks.*: b/)]);
    expect(await dataRefusal(csv("c,a 1,2"), wide(2), await after("a,b 1,2"))).toMatch(/lacks columns.*: b/);
  });

  it("numbers words as the first did, though it lacks one", async () => {
    const options = await after("a,b,label 1,2,dog 1,2,ant 1,2,cat", { classCount: 3 });
    const data = await read("a,b,label 1,2,dog 1,2,Cat", 2, options);
    expect([data.labels, data.extras[0].labels]).toEqual([
      [2, 1],
      ["dog", "Cat"],
    ]);
    expect(data.notes).toEqual([expect.stringMatching(/ant is 0, cat is 1, dog is 2/)]);
  });
});

describe("labels that are words", () => {
  const text = "a,label 1,dog 2,cat";

  it("follow the model's classes", async () => {
    const classes = new ClassNames(["dog", "ant", "cat"], "--classes");
    expect((await read(text, 1, { classes })).labels).toEqual([0, 2]);
    expect(await dataRefusal(csv(`${text} 3,cow`), wide(1), { classes })).toMatch(/"cow" is not among/);
  });

  it("stay text if a class is absent, or if a stored study had them so", async () => {
    const absent = await read(text, 1, { classCount: 3 });
    expect([absent.hasLabels, absent.warnings]).toEqual([false, [expect.stringMatching(/--classes/)]]);
    expect((await read(text, 1, { isLiteral: true })).hash).toBe(absent.hash);
  });
});

describe("totals", () => {
  const rows = "text,a,b,label p,1.5,2,0 q,2.25,3,1 r,4,-1,1";

  it.each(["Total,7.75,4,2", ",7.75,4,", ",7.8,4,2", "all,7.75,4,2", "Total,7.75,4,2 Average,2.58,1.33,"])(
    "skips %s",
    async (totals) => {
      const data = await read(`${rows} ${totals}`, 2);
      expect(data.hash).toBe((await read(rows, 2)).hash);
      expect(String([...data.notes, ...data.warnings])).toMatch(/Skipped.*line 5/);
    },
  );

  it("skips them after many blocks of rows", async () => {
    const many = range(20_000).map((at) => `${at},1`);
    expect((await read(`${many.join(" ")} 199990000,20000`, 2)).samples).toBe(20_000);
  });

  it.each([`${rows} total,7.75,5,1`, "a,b 0,0 0,0 0,0 0,0", "a,b 1,0 0,1 0,0 1,1"])(
    "keeps every row of %s",
    async (text) => {
      expect((await read(text, 2)).samples).toBe(4);
    },
  );
});
