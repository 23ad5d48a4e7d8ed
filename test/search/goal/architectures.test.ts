import { join } from "node:path";
import { expect, test } from "vitest";
import { search } from "../../../src/api/library.js";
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
  const layerOps = ["Conv", "ConvTranspose", "Gemm", "MatMul"];
  const layerCount = model.graph.nodes.filter(({ op }) => layerOps.includes(op)).length;
  expect(layers.filter(({ op }) => layerOps.includes(op))).toHaveLength(layerCount);
  for (const { name: layer, only, except, output } of layers) {
    for (const [measure, sqnr] of Object.entries({ only: only?.sqnr, except: except?.sqnr, output: output.sqnr })) {
      expect(sqnr ?? Number.NaN, `${layer}: ${measure}`).toBeGreaterThan(15);
      // Identical outputs score 200 dB, which would mean that nothing was quantized.
      expect(sqnr ?? Number.NaN, `${layer}: ${measure}`).toBeLessThan(150);
    }
  }
});
