import { beforeAll, describe, expect, test } from "vitest";
import type { SearchEvent, Summary } from "../../src/index.js";
import { ENDLESS, tinyStudy } from "../support/study.js";

const keys = {
  search_space: {
    activation: [null],
    weight: ["Int4Spec"],
    weight_params: { quant_granularity: ["Tensor", "Channel"], calibration_method: ["MinMax", "MinMSE"] },
    algorithms: ["adaround", "gptq"],
    adaround_params: {
      only_if: { algorithms: "adaround" },
      num_iterations: [999],
      NumIterLR: [
        [5, 0.1],
        [10, 0.2],
        [15, 0.3],
      ],
    },
  },
  two_stage_search: true,
  n_trials: 3,
  n_jobs: 2,
  stop_at: 1e9,
  patience: 1,
};

describe("a two-stage search", () => {
  const study = tinyStudy(keys);
  const events: SearchEvent[] = [];
  let summary: Summary;
  beforeAll(async () => {
    summary = await study.run({ onProgress: (event) => events.push(event) });
  });

  test("sweeps calibration, then spends n_trials on finetuning its winner, whatever stop_at and patience say", () => {
    const trials = study.trials();
    expect(trials.map(({ stage }) => stage)).toEqual([...Array(4).fill("calibration"), ...Array(3).fill("finetune")]);
    expect(trials.map(({ params }) => params.algorithms !== null)).toEqual(trials.map(({ number }) => number > 3));
    const ranked = trials.filter(({ state }) => state === "complete").sort((a, b) => Number(a.value) - Number(b.value));
    const winner = ranked.find(({ stage }) => stage === "calibration");
    for (const { params } of trials.slice(4)) expect(params.weight_params).toEqual(winner?.params.weight_params);
    expect(summary.best).toMatchObject({ number: ranked[0].number, stage: "finetune" });
    expect(summary.warnings.join("\n")).toMatch(/stop_at: it is off.*\n.*patience: it is off/);
  });

  test("says how large stage one is before it begins", () => {
    const announced = events.findIndex((event) => event.type === "note" && event.message.includes("4 configurations"));
    expect(announced).toBeGreaterThan(-1);
    expect(announced).toBeLessThan(events.findIndex(({ type }) => type === "stage"));
  });

  test("lets NumIterLR win over num_iterations, with a warning", () => {
    const used = study.trials().flatMap(({ params }) => params.adaround_params ?? []) as Record<string, number>[];
    expect(used.length).toBeGreaterThan(1);
    for (const { num_iterations, learning_rate } of used) expect(num_iterations).toBeCloseTo(50 * learning_rate);
    expect(summary.warnings.join()).toMatch(/num_iterations.* is ignored, because NumIterLR/);
  });

  test("is the same when it is stopped in each stage and at the boundary", async () => {
    const stopped = tinyStudy(keys);
    const moments = [
      (event: SearchEvent) => event.type === "trial",
      (event: SearchEvent) => event.type === "stage" && event.stage === "finetune",
      (event: SearchEvent) => event.type === "step" && event.number >= 4,
    ];
    for (const isMoment of moments) {
      const stop = new AbortController();
      const onProgress = (event: SearchEvent) => isMoment(event) && stop.abort();
      expect((await stopped.run({ signal: stop.signal, onProgress })).stop_reason).toBe("interrupted");
      if (isMoment === moments[1]) expect(stopped.history()).toEqual(study.history().slice(0, 4));
    }
    await stopped.run();
    expect(stopped.history()).toEqual(study.history());
    expect(stopped.bestHash()).toBe(study.bestHash());
  });
});

test("a calibration space with a range is sampled, and stage one wins if finetuning does not help", async () => {
  const study = tinyStudy({ search_space: { ...ENDLESS, algorithms: ["gptq"] }, two_stage_search: true });
  const notes: string[] = [];
  let call = 0;
  const { best } = await study.run({
    search_evaluator: () => call++,
    direction: "minimize",
    onProgress: (event) => event.type === "note" && notes.push(event.message),
  });
  expect(notes.join()).toMatch(/continuous range.*samples 48/);
  expect(study.trials().map(({ stage }) => stage)).toEqual([...Array(48).fill("calibration"), "finetune"]);
  expect(best).toMatchObject({ number: 0, stage: "calibration" });
});

test("if the space rules out finetuning the winner, stage two takes the best that it allows", async () => {
  const rows = [
    ["Int16Spec", null],
    ["Int8Spec", null],
    ["Int8Spec", "gptq"],
    ["Int4Spec", null],
    ["Int4Spec", "gptq"],
  ];
  const study = tinyStudy({ search_space: { activation: null, "weight,algorithms": rows }, two_stage_search: true });
  await study.run();
  expect(study.trials().slice(3)).toMatchObject([
    { stage: "finetune", params: { weight: "Int8Spec", algorithms: "gptq" } },
  ]);
});
