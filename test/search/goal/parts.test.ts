import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { InMemoryStorage, type TrialRecord } from "../../../src/optimizer/storage/storage.js";
import type { TrialDetails } from "../../../src/search/results/notes.js";
import { allocations } from "../../../src/search/strategies/allocate.js";
import { AcceptanceTest } from "../../../src/search/strategies/goal/acceptance.js";
import { bisection } from "../../../src/search/strategies/goal/bisection.js";
import { type Goal, marginOf } from "../../../src/search/strategies/goal/goal.js";
import { latencyCandidates, regionsOf } from "../../../src/search/strategies/goal/minimize-latency.js";
import { createRandom } from "../../../src/util/random.js";

function trialWith(number: number, details: TrialDetails, more: Partial<TrialRecord> = {}): TrialRecord {
  const blank = { stage: "base", params: {}, values: null, error: null, attempts: 1, startedAt: 0, finishedAt: 1 };
  return { ...blank, number, state: "complete", details: { hash: `model ${number}`, ...details } as never, ...more };
}

test("no assignment of the same size has less noise than an allocation", () => {
  const choice = fc.record({ bytes: fc.integer({ min: 1, max: 40 }), noise: fc.integer({ min: 0, max: 40 }) });
  const layersOf = fc.array(fc.array(choice, { minLength: 1, maxLength: 4 }), { minLength: 1, maxLength: 4 });
  const holds = fc.property(layersOf, (layers) => {
    const every = layers.reduce((sums, choices) =>
      sums.flatMap((sum) =>
        choices.map(({ bytes, noise }) => ({ bytes: sum.bytes + bytes, noise: sum.noise + noise })),
      ),
    );
    const steps = allocations(layers);
    expect(steps[0].bytes).toBe(Math.min(...every.map(({ bytes }) => bytes)));
    for (const { picks, bytes } of steps) {
      const least = Math.min(...every.filter((each) => each.bytes <= bytes).map(({ noise }) => noise));
      expect(picks.reduce((sum, pick, at) => sum + layers[at][pick].noise, 0)).toBe(least);
    }
  });
  fc.assert(holds, { seed: 1 });
});

test.for([1, 3])("bisection finds the lowest good candidate, %i trials at a time", (concurrency) => {
  const candidates = Array.from({ length: 60 }, (_, at) => ({ position: at / 60, params: () => ({ at }) }));
  for (let lowest = 0; lowest <= candidates.length; lowest++) {
    const good = ({ state, params }: TrialRecord) => state === "complete" && (params.at as number) >= lowest;
    const propose = bisection(candidates, good);
    const history: TrialRecord[] = [];
    do {
      for (const trial of history) trial.state = "complete";
      for (let slot = 0; slot < concurrency; slot++) {
        const next = propose(history);
        if (next) history.push(trialWith(history.length, {}, { params: next.params, state: "running" }));
      }
    } while (history.some(({ state }) => state === "running"));
    const found = Math.min(candidates.length, ...history.filter(good).map(({ params }) => params.at as number));
    expect(found).toBe(lowest);
    expect(new Set(history.map(({ params }) => params.at)).size).toBe(history.length);
    expect(history.length).toBeLessThanOrEqual(concurrency === 1 ? 7 : 13);
  }
});

/** Accuracy's terms where every sample has a label. */
const labelled = (hits: Float64Array) => Float64Array.from([...hits].flatMap((hit) => [hit, 1]));

test.for([300, 1000])("on %i samples, a model that truly drops too much is seldom accepted", (samples) => {
  const random = createRandom(samples);
  const acceptance = (lost: number, won: number) => {
    const accepted = Array.from({ length: 1000 }, () => {
      const draws = Float64Array.from({ length: samples }, random);
      const floatTerms = draws.map((draw) => Number(draw < 0.9));
      const terms = draws.map((draw) => Number(draw >= lost && draw < 0.9 + won));
      const drop = floatTerms.reduce((sum, hit, at) => sum + hit - terms[at], 0) / samples;
      return (
        drop + marginOf({ metric: "accuracy", samples, floatTerms: labelled(floatTerms) }, true, labelled(terms)) <=
        0.01
      );
    });
    return accepted.filter(Boolean).length / accepted.length;
  };
  expect(acceptance(0.011, 0)).toBeLessThan(0.06);
  expect(acceptance(0.031, 0.02)).toBeLessThan(0.06);
  expect(acceptance(0.001, 0.001)).toBeGreaterThan(0.6);
});

test("repeated blocks are one region, and layers with rules of their own are in none", () => {
  const layer = (name: string, kind: string, block: number, ruled = false) => {
    return { name, kind, block, ruled, op: "Conv", macs: 1, results: 1, activation: true, weight: true };
  };
  const repeated = [1, 2].flatMap((block) => [
    layer(`wide${block}`, "3×3", block),
    layer(`thin${block}`, "1×1", block),
  ]);
  const layers = [layer("stem", "3×3", 0), ...repeated, layer("head", "1×1", 3, true)];
  expect(regionsOf({ layers, operators: ["Add"], watchesOutputs: true })).toEqual([
    { layers: [], operators: ["Add"] },
    { layers: ["stem"], operators: [] },
    { layers: ["stem", "wide1", "wide2"], operators: [] },
    { layers: ["thin1", "thin2"], operators: [] },
    { layers: ["wide1", "thin1", "wide2", "thin2"], operators: [] },
  ]);
});

test("layers are left float in order of their noise for the work that they do", () => {
  const layers = Object.entries({ heavy: 1000, light: 10, quiet: 10, gone: 1, clean: 100 }).map(([name, macs]) => {
    return { name, macs, results: 0, op: "Conv", kind: "", block: 0, activation: true, weight: true, ruled: false };
  });
  const measured = Object.entries({ heavy: 20, light: 30, quiet: 50, gone: 0, clean: 90 });
  const sensitivity = { method: "", layers: measured.map(([name, sqnr]) => ({ name, sqnr })) };
  expect(
    latencyCandidates({ exclude: "gone" }, layers, sensitivity).map((candidate) => candidate.params().exclude),
  ).toEqual([["gone"], ["gone", "light"], ["gone", "light", "heavy"], ["gone", "light", "heavy", "quiet"]]);
});

describe("the acceptance test", () => {
  const GOAL: Goal = { optimize: "size", direction: "maximize", bound: 0.9 - 0.01, float: 0.9, relative: true };

  /** A model gets `lost` of the float model's hits wrong, and `won` of its misses right. */
  function verdictOn(samples: number, models: (TrialDetails & { lost: number; won?: number })[], goal = GOAL) {
    const hits = 0.9 * samples;
    const floatTerms = new Float64Array(samples).fill(1, 0, hits);
    const floatSamples = { metric: "accuracy", samples, floatTerms: labelled(floatTerms) } as const;
    const acceptance = new AcceptanceTest({ goal, store: new InMemoryStorage(), floatBytes: 1000, floatSamples });
    const trials = models.map(({ lost, won = 0, ...details }, number) => {
      const trial = trialWith(number, { value: (hits - lost + won) / samples, ...details });
      const terms = { accuracy: labelled(new Float64Array(samples).fill(1, lost, hits + won)) };
      acceptance.record(trial, { score: { values: {}, terms, samples, pruned: false } });
      return trial;
    });
    return acceptance.answer(trials);
  }

  test("prefers the model that clears the bound safely, and gives its interval", () => {
    const answer = verdictOn(1000, [
      { size_bytes: 100, lost: 25, won: 20 },
      { size_bytes: 200, lost: 4, won: 1 },
      { size_bytes: 300, lost: 0 },
    ]);
    expect(answer?.trial?.number).toBe(1);
    // 5 disagreements: (1.645 × √(5 + 1.645² ÷ 4) + 1.645² ÷ 2) ÷ 1000.
    expect(answer?.goal?.interval?.map((end) => end.toFixed(4))).toEqual(["0.8917", "0.9023"]);
    expect(answer?.goal?.message).toContain("expect 0.8917 to 0.9023");
  });

  test("goes by the estimate on too little data, and says so", () => {
    const answer = verdictOn(100, [{ size_bytes: 100, lost: 3, won: 2 }]);
    expect(answer?.goal).toEqual({
      optimize: "size",
      bound: GOAL.bound,
      met: true,
      message: expect.stringMatching(/estimate alone.*300 evaluation samples, and there are only 100/),
    });
  });

  test("distrusts a pass when less noisy models fail", () => {
    const answer = verdictOn(100, [
      { size_bytes: 100, lost: 0, metrics: { sqnr: 15 } },
      { size_bytes: 110, lost: 4, metrics: { sqnr: 16 } },
      { size_bytes: 120, lost: 3, metrics: { sqnr: 17 } },
      { size_bytes: 200, lost: 1, metrics: { sqnr: 30 } },
    ]);
    expect(answer?.trial?.number).toBe(3);
  });

  test("returns the float model when nothing is faster, judging by a second timing", () => {
    const goal = { ...GOAL, optimize: "latency" } as const;
    const models = [
      { latency_ratio: 1.2, lost: 0 },
      { latency_ratio: 0.9, lost: 0, hash: "lucky" },
    ];
    expect(verdictOn(1000, models, goal)?.trial?.number).toBe(1);
    expect(verdictOn(1000, [...models, { latency_ratio: 1.01, lost: 0, hash: "lucky" }], goal)).toEqual({
      goal: expect.objectContaining({ met: true, message: expect.stringContaining("the float model is the answer") }),
    });
    const spoilt = verdictOn(1000, [{ latency_ratio: 0.5, lost: 90 }], goal);
    expect([spoilt?.trial, spoilt?.goal?.message]).toEqual([undefined, expect.stringContaining("none of them safely")]);
  });
});
