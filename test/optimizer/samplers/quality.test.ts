import { describe, expect, it } from "vitest";
import { PROBLEMS, type Problem, schemes, TRADE_OFFS } from "../../../bench/sampler-problems.js";
import { bestSoFar, hypervolume, median } from "../../../bench/sampler-runs.js";
import { bestFirst } from "../../../src/optimizer/samplers/pareto.js";
import type { SamplerName } from "../../../src/optimizer/samplers/sampler-names.js";
import { parseSpace } from "../../../src/optimizer/space/space.js";
import { createSuggester, type Observation } from "../../../src/optimizer/study/suggester.js";

const SEEDS = [0, 1, 2, 3, 4];
const unit = { type: "float", low: 0, high: 1 };

function medianBest(problem: Problem, sampler: SamplerName, trials: number) {
  return median(SEEDS.map((seed) => bestSoFar(problem, { sampler, seed, trials })[trials - 1]));
}

it("CmaEs learns the shape of a rotated ellipse with a condition number of 10^4", () => {
  const ellipse: Problem = {
    space: { x: unit, y: unit, z: unit },
    objective(params) {
      const [x, y, z] = Object.values(params).map((value) => Number(value) - 0.6);
      return (x + 2 * y + 2 * z) ** 2 + 1e2 * (2 * x + y - 2 * z) ** 2 + 1e4 * (2 * x - 2 * y + z) ** 2;
    },
  };
  expect(medianBest(ellipse, "CmaEs", 800)).toBeLessThan(1e-7);
});

it.each(["TPE", "GPS"] as const)("%s finds Branin's minimum in 40 trials", (sampler) => {
  expect(medianBest(PROBLEMS.branin, sampler, 40)).toBeLessThan(0.02);
});

it.each(["TPE", "GPS", "CmaEs", "NSGAII"] as const)("%s beats Random on a table of choices", (sampler) => {
  const [found, byChance] = [sampler, "Random" as const].map((name) => medianBest(PROBLEMS.table17280, name, 100));
  expect(found).toBeLessThan(byChance / 2);
});

it("TPE halves Random's excess error in 30 trials, 4 at a time, where some schemes are catastrophic", () => {
  const models = Array.from({ length: 12 }, (_, model) => schemes(model));
  const excess = (sampler: SamplerName) =>
    median(models.map((problem, seed) => bestSoFar(problem, { sampler, seed, trials: 30, jobs: 4 })[29]));
  expect(excess("TPE")).toBeLessThan(excess("Random") / 2);
});

describe.each(Object.entries(TRADE_OFFS))("on the trade-off %s", (_, problem) => {
  it.each(["TPE", "NSGAII"] as const)("%s usually covers more than Random does at its best", (sampler) => {
    const areas = (name: SamplerName) =>
      SEEDS.map((seed) => hypervolume(problem, { sampler: name, seed, trials: 150 }));
    expect(median(areas(sampler))).toBeGreaterThan(Math.max(...areas("Random")));
  });
});

it("trade-offs rank by front, then by crowding distance", () => {
  const losses = [
    [9, 9],
    [1, 8],
    [0, 10],
    [2, 7],
    [10, 0],
    [3, 8],
  ];
  expect(bestFirst(losses, 6)).toEqual([2, 4, 3, 1, 5, 0]);
});

describe.each(["TPE", "GPS"] as const)("%s", (sampler) => {
  /** What is suggested after trials spread evenly over x, each suggestion left running. */
  function following(end: (x: number) => Omit<Observation, "params">, count: number, extra = {}) {
    const space = parseSpace({ x: unit, ...extra });
    const suggester = createSuggester({ space, sampler, seed: 0, directions: ["minimize"] });
    const spread = Array.from({ length: 12 }, (_, at) => (at + 0.5) / 12);
    const history: Observation[] = spread.map((x) => ({ params: { x }, ...end(x) }));
    while (history.length < 12 + count) {
      history.push({ params: suggester.next(history) ?? {}, state: "running", values: null });
    }
    return history.slice(12).map(({ params }) => Number(params.x));
  }

  it("learns from pruned trials", () => {
    const [x] = following((at) => ({ state: "pruned", values: [(at - 0.7) ** 2] }), 1);
    expect(x).toBeCloseTo(0.7, 1);
  });

  it("learns from trials made before a parameter was added", () => {
    const [x] = following((at) => ({ state: "complete", values: [(at - 0.7) ** 2] }), 1, { added: ["a", "b"] });
    expect(Math.abs(x - 0.7)).toBeLessThan(0.15);
  });

  it("keeps away from failures", () => {
    const xs = following(
      (at) => (at > 0.5 ? { state: "failed", values: null } : { state: "complete", values: [-at] }),
      3,
    );
    expect(Math.max(...xs)).toBeLessThan(0.55);
  });

  it("keeps running trials apart", () => {
    const [first, second] = following((at) => ({ state: "complete", values: [Math.cos(4 * Math.PI * at)] }), 2);
    expect(Math.abs(first - second)).toBeGreaterThan(0.01);
  });
});
