import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { runCli } from "../support/cli.js";
import { scratchFolder } from "../support/scratch.js";

/*
 * A finished two-stage study in format version 1, begun in /project and since moved. Users have studies like it, so
 * never write it again: if this fails, the change needs a migration.
 */
const FIXTURE = fileURLToPath(new URL("../fixtures/study-version-1", import.meta.url));

test("a study of format version 1 still opens, reports, exports and resumes", async () => {
  const cwd = scratchFolder();
  cpSync(FIXTURE, cwd, { recursive: true });
  const ask = async (...words: (string | number)[]) => {
    const { code, stdout, stderr } = await runCli([...words, "--json"], { cwd });
    expect(code, stderr).toBe(0);
    return JSON.parse(stdout);
  };
  const trials = await ask("trials", "results");
  expect(trials).toMatchObject([
    { stage: "calibration", state: "complete", value: 0.025834264536662346, size_bytes: 2133 },
    { stage: "calibration", state: "pruned", params: { weight: "Int4Spec" }, samples: 16 },
    { stage: "finetune", state: "complete", params: { gptq_params: { rounds: 2 } } },
    { stage: "finetune", state: "complete", params: { gptq_params: { rounds: 1 } } },
  ]);
  await ask("report", "results");
  expect(readFileSync(join(cwd, "results/report.html"), "utf8")).toContain("3 complete, 1 pruned");
  expect((await ask("export", "results", "--trial", 1, "-o", "one.onnx")).warnings).toEqual([]);

  const { best } = await ask("resume", "results", "--trials", 3);
  expect(best.value).toBeLessThanOrEqual(trials[2].value);
  expect(readFileSync(join(cwd, "results/best_model.onnx"))).toHaveLength(best.size_bytes);
  expect(await ask("trials", "results")).toMatchObject([
    ...trials,
    { error: null, params: { gptq_params: { rounds: 0 } } },
  ]);
});
