import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { countingEvaluator, SIX, tinyStudy } from "../support/study.js";

/** With float activations, the placement changes nothing: eighteen configurations build six models. */
const search_space = { ...SIX, placement: ["fused", "all", "inputs"] };

test("a grid lists every configuration, and scores each model once", async () => {
  const study = tinyStudy({ search_space, search_algo: "Grid", n_jobs: 2 });
  await study.run({ search_evaluator: study.write("size.mjs", countingEvaluator()), direction: "minimize" });
  const trials = study.trials();
  expect(trials.map(({ state }) => state)).toEqual(Array(18).fill("complete"));
  expect(
    new Set(trials.map(({ value, params }) => JSON.stringify([value, params.weight, params.weight_params]))).size,
  ).toBe(6);
  // The evaluator also scores the float model.
  expect(readFileSync(join(study.folder, "calls"), "utf8")).toHaveLength(7);
});

test.each(["Random", "TPE"] as const)(
  "%s spends no trial on a model that it has tried, also across a resume",
  async (search_algo) => {
    const [whole, resumed] = [0, 1].map(() => tinyStudy({ search_space, search_algo, n_jobs: 2, pruning: false }));
    expect((await whole.run({ n_trials: 12 })).stop_reason).toBe("exhausted");
    const models = whole.trials().map(({ params }) => JSON.stringify([params.weight, params.weight_params]));
    expect([models.length, new Set(models).size]).toEqual([6, 6]);
    await resumed.run({ n_trials: 4 });
    await resumed.run({ n_trials: 12 });
    expect(resumed.history()).toEqual(whole.history());
  },
);
