import { execFileSync } from "node:child_process";
import { mkdirSync, readFileSync, realpathSync, symlinkSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import sharp from "sharp";
import { describe, expect, test } from "vitest";
import { InMemoryStorage } from "../../src/optimizer/storage/storage.js";
import type { Block } from "../../src/report/page/blocks.js";
import { reportPage } from "../../src/report/report.js";
import { runCli } from "../support/cli.js";
import { scratchFolder } from "../support/scratch.js";
import { fillStore, SKETCHES, type Sketch, sampledTrials, trial, writeStudy } from "./studies.js";

function blocksOf(sketch: Sketch, folder = "/studies/out"): Block[] {
  const store = new InMemoryStorage();
  fillStore(store, folder, sketch);
  const { sections } = reportPage(store, { folder, database: join(folder, "auto_search.db") });
  return sections.flatMap(({ blocks }) => blocks);
}

const chartsOf = (sketch: Sketch) => blocksOf(sketch).filter((block) => block.kind === "chart");

/** The data of one of a chart's layers, by the type of its mark. */
function marksOf(sketch: Sketch, id: string, type: string) {
  const { layer } = JSON.parse(JSON.stringify(chartsOf(sketch).find((chart) => chart.id === id)?.spec));
  const found = layer.findLast(({ mark }: { mark: { type: string } }) => mark.type === type);
  return found.data.values as Record<string, number | string>[];
}

describe("the report's content", () => {
  test.each([
    ["no trials", []],
    ["one trial", ["precision", "rounding"]],
    ["only failures", ["timeline"]],
    ["equal scores", ["history", "timeline", "precision", "rounding"]],
  ] as const)("with %s leaves out the charts that have nothing to say", (name, ids) => {
    expect(chartsOf(SKETCHES[name]()).map(({ id }) => id)).toEqual(ids);
  });

  test("with a goal opens on the trade-off, with the bound and the front drawn", () => {
    const sketch = SKETCHES["a size goal"]();
    expect(chartsOf(sketch)[0].id).toBe("score-size");
    expect(marksOf(sketch, "score-size", "rule")).toMatchObject([{ y: 30 }]);
    const points = sketch.trials
      .filter(({ state }) => state === "complete")
      .map(({ details }) => ({ x: Number(details.size_bytes) / 1000, y: Number(details.value) }));
    const unbeaten = points.filter((a) => !points.some((b) => b !== a && b.x <= a.x && b.y >= a.y));
    expect(marksOf(sketch, "score-size", "line")).toEqual(unbeaten.sort((a, b) => a.x - b.x));
  });

  test("with a budget draws its limits, and marks the plain model", () => {
    const sketch = SKETCHES["a budget"]();
    expect(
      chartsOf(sketch)
        .map(({ id }) => id)
        .slice(0, 2),
    ).toEqual(["score-size", "score-latency"]);
    expect(marksOf(sketch, "score-size", "rule")).toEqual([{ x: 105, label: "budget: 105 kB" }]);
    expect(marksOf(sketch, "score-latency", "rule")).toEqual([{ x: 1.1, label: "budget: 1.1 ms" }]);
    expect(marksOf(sketch, "score-latency", "text")).toEqual([{ x: 0.95, y: 0.9931, label: "plain int8" }]);
  });

  test("never takes an estimate or an outdated trial for the best so far", () => {
    const trials = [trial(0, 10, {}), trial(1, 12, {}, { state: "pruned" }), trial(2, 13, {}), trial(3, 11, {})];
    const steps = marksOf({ trials, best: 3, outcome: { outdated: [2] } }, "history", "line");
    expect(steps.map(({ y }) => y)).toEqual([10, 11, 11]);
  });

  test("cuts the night between two runs out of the timeline", () => {
    const times = [0, 0, 1000, 9e7, 9e7].map((startedAt) => ({ startedAt, finishedAt: startedAt + 1000 }));
    const bars = marksOf({ trials: times.map((time, at) => trial(at, at, {}, time)) }, "timeline", "bar");
    expect(bars.map(({ lane, x, end }) => `${lane}: ${x}-${end}`)).toEqual([
      "1: 0-1",
      "2: 0-1",
      "1: 1-2",
      "1: 2-3",
      "2: 2-3",
    ]);
  });

  test("gives a command that a shell reads back, with paths that hold in a linked folder", () => {
    const root = realpathSync(scratchFolder());
    const [model, calib] = [join(root, "it's $HOME; a `net`.onnx"), join(root, "deep/out/-calib.npz")];
    mkdirSync(join(root, "deep/out"), { recursive: true });
    symlinkSync(join(root, "deep/out"), join(root, "link"));
    const blocks = blocksOf({ trials: sampledTrials(1), setup: { model, calib_data: calib } }, join(root, "link"));
    const line = blocks.find((block) => block.kind === "commands")?.commands[0].line;
    expect(
      execFileSync("sh", ["-c", `printf '%s\\n' ${line}`], { encoding: "utf8" })
        .trim()
        .split("\n"),
    ).toEqual([
      ...["quantsearch", "quantize", `../../${basename(model)}`, "--calib", "./-calib.npz"],
      ...["--params", "best_params.json", "-o", "model.onnx"],
    ]);
  });

  test("offers no recipe when the float model is the answer", () => {
    const blocks = blocksOf(SKETCHES["the float model as the answer"]());
    expect(blocks.map(({ kind }) => kind)).not.toContain("commands");
    expect(JSON.stringify(blocks)).toContain("The answer is the float model itself");
  });
});

describe("quantsearch report", () => {
  test("writes report.html, the same each time", async () => {
    const { folder } = writeStudy(scratchFolder(), SKETCHES["two stages"]());
    const path = join(folder, "report.html");
    expect(await runCli(["report", "."], { cwd: folder })).toMatchObject({ code: 0, stdout: "report.html\n" });
    const first = readFileSync(path, "utf8");
    expect(JSON.parse((await runCli(["report", folder, "--json"])).stdout)).toEqual({ format: "html", files: [path] });
    expect(readFileSync(path, "utf8") === first).toBe(true);
    expect(first.includes(folder)).toBe(false);
  });

  test("writes every chart as a picture, whatever its text", async () => {
    const sketch = SKETCHES["hostile names"]();
    const { folder } = writeStudy(scratchFolder(), sketch);
    const { stdout, stderr } = await runCli(["report", folder, "--format", "png", "--json"]);
    const { files } = JSON.parse(stdout);
    expect(stderr).toBe("");
    expect(files).toEqual(chartsOf(sketch).map(({ id }) => join(folder, "charts", `${id}.png`)));
    for (const file of files) expect((await sharp(file).stats()).channels[0].stdev).toBeGreaterThan(5);
  });

  test("refuses what is no study, and a format that it lacks", async () => {
    const folder = scratchFolder();
    writeFileSync(join(folder, "notes.txt"), "not a database, though long enough to be taken for one");
    for (const args of [[folder], [join(folder, "notes.txt")], [folder, "--format", "pdf"]]) {
      const { code, stderr } = await runCli(["report", ...args]);
      expect([code, stderr.trim().split("\n").length]).toEqual([2, 1]);
    }
  });
});
