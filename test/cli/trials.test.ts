import { statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { trialsAsCsv } from "../../src/cli/actions/show-trials.js";
import type { SearchTrial } from "../../src/execution/events.js";
import { runCli } from "../support/cli.js";
import { hashOf, SIX, tinyStudy } from "../support/study.js";

/** RFC 4180. */
function parseCsv(text: string) {
  const rows: string[][] = [[]];
  for (const [, quoted, bare, end] of text.matchAll(/(?:"((?:[^"]|"")*)"|([^,"\r\n]*))(,|\r\n)/gy)) {
    rows.at(-1)?.push(quoted?.replaceAll('""', '"') ?? bare);
    if (end !== ",") rows.push([]);
  }
  const [names, ...records] = rows.slice(0, -1);
  return records.map((cells) => Object.fromEntries(names.map((name, at) => [name, cells[at]])));
}

test.each(["=1+1", "+1", "-1+1", "@SUM(A1)", "\t=1", " =1", "\r=1"])("%j stays text in a spreadsheet", (text) => {
  const trial = { number: 0, value: -1.5, error: text, params: { exclude: text }, metrics: {} } as unknown;
  const [row] = parseCsv(trialsAsCsv([trial as SearchTrial]));
  expect(row).toMatchObject({ value: "-1.5", error: `'${text}`, "params.exclude": `'${text}` });
});

test("--csv has a row a trial and a column a parameter, whatever an error holds", async () => {
  const study = tinyStudy({ direction: "minimize", search_algo: "Grid", n_trials: 2 });
  let call = 0;
  await study.run({
    search_evaluator() {
      if (call++ === 1) throw new Error('a, "b";\n=c');
      return { value: -0.5, "top 5": 0.25 };
    },
  });
  expect(parseCsv((await runCli(["trials", study.out, "--csv"])).stdout)).toMatchObject([
    { number: "0", state: "failed", value: "", error: 'the evaluator threw Error: a, "b";\n=c' },
    { number: "1", state: "complete", value: "-0.5", "metrics.top 5": "0.25", "params.weight": "Int4Spec" },
  ]);
  // Building a model takes no evaluator, so this works although a program passed one as code.
  const output = join(study.folder, "one.onnx");
  expect((await runCli(["export", study.out, "--trial", 1, "-o", output])).code).toBe(0);
  expect(hashOf(output)).toBe(study.bestHash());
  expect(await runCli(["resume", study.out])).toMatchObject({ code: 2, stderr: expect.stringMatching(/as code/) });
});

test("the Pareto front is the trials that no other dominates, and export writes any of them", async () => {
  const search_space = { ...SIX, exclude: [null, ["conv1"]] };
  const study = tinyStudy({
    search_space,
    objectives: ["size", "metric"],
    search_metric: "sqnr",
    search_algo: "NSGAII",
  });
  const { pareto = [] } = await study.run();
  const trials = study.trials().map(({ number, value, size_bytes }) => [number, value, size_bytes] as number[]);
  const front = trials.filter(
    ([, value, size]) => !trials.some(([, v, s]) => v >= value && s <= size && (v > value || s < size)),
  );
  expect(pareto.map(({ number, value, size_bytes }) => [number, value, size_bytes])).toEqual(front);
  expect(front.length).toBeGreaterThan(1);
  expect(front.length).toBeLessThan(trials.length);

  const [[number, , size]] = front.toSorted((a, b) => a[2] - b[2]);
  const output = join(study.folder, "smallest.onnx");
  const { stdout } = await runCli(["export", study.out, "--trial", number, "-o", output, "--json"]);
  expect([JSON.parse(stdout).size_bytes, statSync(output).size]).toEqual([size, size]);
  const missing = await runCli(["export", study.out, "--trial", 99, "-o", output]);
  expect(missing).toMatchObject({ code: 2, stderr: expect.stringContaining("Its trials are 0 to 11") });
});
