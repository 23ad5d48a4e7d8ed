import { join } from "node:path";
import { expect, test } from "vitest";
import { search } from "../../../src/api/search.js";
import { resolveConfig } from "../../../src/config/config.js";
import { sourceFromCode } from "../../../src/config/config-source.js";
import { analyze } from "../../../src/tools/analyze.js";
import { ARCHITECTURES } from "../../support/architectures.js";
import { save } from "../../support/classifier.js";
import { scratchFolder } from "../../support/scratch.js";

test.for(["bert", "detector", "unet", "recurrent"] as const)("%s: both goals and analyze work", async (name) => {
  const { model, batches } = ARCHITECTURES[name]();
  const folder = scratchFolder();
  const keys = { model_input: save(folder, "float.onnx", model), calib_data: batches, n_jobs: 1, plot_results: false };
  for (const optimize of ["size", "latency"] as const) {
    const goal = { search_metric: "sqnr", target_value: 25, optimize, n_trials: 5 } as const;
    const summary = await search({ ...keys, ...goal, output_dir: join(folder, optimize) });
    expect([summary.trials.failed, summary.goal?.met]).toEqual([0, true]);
    if (optimize === "size") expect(summary.best?.size_bytes).toBeLessThan(summary.float.size_bytes);
  }
  const { layers, warnings } = await analyze(resolveConfig([sourceFromCode(keys)]), {}, {});
  expect(warnings.filter((warning) => !warning.includes("calibration data"))).toEqual([]);
  expect(Math.min(...layers.flatMap(({ only, output }) => [only?.sqnr ?? 99, output.sqnr]))).toBeGreaterThan(15);
});
