import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { resolveConfig } from "../../../src/config/config.js";
import { sourceFromCode, sourceFromFile } from "../../../src/config/config-source.js";
import { presetNames } from "../../../src/config/search-space.js";
import type { SearchTrial } from "../../../src/execution/events.js";
import type { Summary } from "../../../src/index.js";
import { packagePath } from "../../../src/util/files.js";
import { classifier, save, saveSamples } from "../../support/classifier.js";
import { runCli } from "../../support/cli.js";
import { scratchFolder } from "../../support/scratch.js";

const folder = scratchFolder();
const files = { model_input: save(folder, "float.onnx", classifier()), calib_data: saveSamples(folder) };

/** Stage one's size in each two-stage preset. */
const SWEEPS: Record<string, number> = { XINT8_SEARCH: 3, A8W8_SEARCH: 18, A16W8_SEARCH: 12, ADVANCED_SEARCH: 36 };

async function run(keys: object) {
  const output_dir = scratchFolder();
  const file = join(scratchFolder(), "study.json");
  writeFileSync(file, JSON.stringify({ ...keys, output_dir }));
  const { code, stdout, stderr } = await runCli(["run", file, "--json"]);
  expect(code, stderr).toBe(0);
  const trials: SearchTrial[] = JSON.parse((await runCli(["trials", output_dir, "--json"])).stdout);
  expect(trials.filter(({ state }) => state === "failed")).toEqual([]);
  return { summary: JSON.parse(stdout) as Summary, trials, stderr };
}

describe.each(presetNames())("%s", (search_space) => {
  test("loads without warnings, and holds its own first trials", () => {
    const { warnings, space, first_trials, two_stage_search } = resolveConfig([
      sourceFromCode({ ...files, search_space }),
    ]);
    expect(warnings).toEqual([]);
    expect(first_trials.filter((params) => !space.contains(params))).toEqual([]);
    expect(two_stage_search).toBe(search_space in SWEEPS);
  });

  test("finds a model near the float one", async () => {
    const keys = { search_space, search_metric: "sqnr", n_trials: 2, n_jobs: 1, plot_results: false };
    const { summary, trials } = await run({ ...files, ...keys });
    expect(summary.best?.value).toBeGreaterThan(15);
    if (!(search_space in SWEEPS)) return;
    const [calibrations, finetunes] = [trials.slice(0, -2), trials.slice(-2)];
    expect(calibrations.map(({ stage, params }) => [stage, params.algorithms])).toEqual(
      Array(SWEEPS[search_space]).fill(["calibration", null]),
    );
    const complete = calibrations.filter(({ state }) => state === "complete");
    const [winner] = complete.sort((a, b) => Number(b.value) - Number(a.value));
    for (const { stage, params } of finetunes) {
      expect(stage).toBe("finetune");
      expect(params).toMatchObject({ ...winner.params, algorithms: expect.stringMatching(/^ada(round|quant)$/) });
    }
  }, 120_000);
});

test("the two-stage example loads without warnings", () => {
  const config = resolveConfig([sourceFromFile(packagePath("studies/fashion-mobilenet-w4.yaml"))]);
  expect(config).toMatchObject({ two_stage_search: true, warnings: [] });
});

test("a config in Quark's manner runs, and is told of its GPU and of what NumIterLR overrides", async () => {
  const { trials, stderr } = await run({
    model_input: files.model_input,
    calib_data_reader: files.calib_data,
    eval_data_reader: null,
    search_evaluator: null,
    base_framework: "onnx",
    search_algo: "Grid",
    n_jobs: 1,
    search_space: {
      weight: ["Int4Spec"],
      algorithms: ["adaround"],
      adaround_params: {
        only_if: { algorithms: "adaround" },
        NumIterLR: [
          [40, 0.3],
          [60, 0.2],
        ],
        num_iterations: [5000],
        optim_device: ["cuda:1"],
        infer_device: ["cuda:1"],
      },
      layer_type_config: [null],
      exclude: [null],
      OptimizeModel: [false],
    },
  });
  expect(trials.map(({ params }) => params.adaround_params)).toEqual(
    expect.arrayContaining([
      expect.objectContaining({ num_iterations: 40, learning_rate: 0.3 }),
      expect.objectContaining({ num_iterations: 60, learning_rate: 0.2 }),
    ]),
  );
  expect(trials).toHaveLength(2);
  expect(stderr.match(/finetuning uses the CPU/g)).toHaveLength(1);
  expect(stderr).toMatch(/num_iterations.*NumIterLR/);
}, 120_000);
