import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { rulesOf } from "../../src/report/insight/decision-rules.js";
import { importanceOf } from "../../src/report/insight/importance.js";
import { varyingParameters } from "../../src/report/insight/parameters.js";
import { thin } from "../../src/report/insight/statistics.js";
import { scoreAxis, showScore } from "../../src/report/insight/study-view.js";
import type { JsonObject } from "../../src/util/json.js";
import { createRandom, type Random } from "../../src/util/random.js";
import { layerNames, shrinkingTrials } from "./studies.js";

type Draw = (random: Random) => [params: JsonObject, score: number];

function sample(count: number, draw: Draw, seed = 0) {
  const random = createRandom("insight", seed);
  const drawn = Array.from({ length: count }, () => draw(random));
  return [varyingParameters(drawn.map(([params]) => params)), drawn.map(([, score]) => score)] as const;
}

function expectShares(count: number, draw: Draw, variances: Record<string, number>, tolerance = 0.05) {
  const total = Object.values(variances).reduce((sum, each) => sum + each);
  const found = importanceOf(...sample(count, draw))?.parameters ?? [];
  expect(found.map(({ name }) => name).sort()).toEqual(Object.keys(variances).sort());
  for (const { name, share } of found) expect(Math.abs(share - variances[name] / total), name).toBeLessThan(tolerance);
}

describe("importance", () => {
  test("matches the Sobol indices of the Ishigami function", () => {
    const ishigami: Draw = (random) => {
      const [a, b, c] = [random(), random(), random()].map((unit) => (2 * unit - 1) * Math.PI);
      return [{ a, b, c }, Math.sin(a) + 7 * Math.sin(b) ** 2 + 0.1 * c ** 4 * Math.sin(a)];
    };
    expectShares(1000, ishigami, { a: (1 + (0.1 * Math.PI ** 4) / 5) ** 2 / 2, b: 49 / 8, c: 0 }, 0.07);
  });

  test("weighs choices, numbers and rates on a log scale by their variances", () => {
    const additive: Draw = (random) => {
      const [x, exponent, choice] = [random(), random(), Math.floor(3 * random())];
      const params = { x, rate: 10 ** (-6 * exponent), kind: "abc"[choice], idle: random() };
      return [params, 3 * x + 2 * exponent + [0, 1.5, 0][choice]];
    };
    expectShares(5000, additive, { x: 9 / 12, rate: 4 / 12, kind: 0.5, idle: 0 });
  });

  const conditional =
    (jump: number, slope: number): Draw =>
    (random) => {
      const [on, x] = [random() < 0.5, random()];
      return on ? [{ algo: "on", on_params: { x } }, jump + slope * (x - 0.5)] : [{ algo: null }, 0];
    };

  test("gives a conditional parameter no credit for what its parent does", () => {
    expectShares(200, conditional(1, 0), { algo: 1, "on.x": 0 }, 0.02);
  });

  test("counts a conditional parameter's own effect for as often as it is active", () => {
    expectShares(600, conditional(1, 3), { algo: 1 / 4, "on.x": 9 / 12 / 2 }, 0.07);
    expectShares(600, conditional(0, 3), { algo: 0, "on.x": 1 });
  });

  test("finds the one parameter that matters in 20 trials, and knows noise for noise", () => {
    const draw =
      (effect: number): Draw =>
      (random) => {
        const params = { a: random() < 0.5, b: random(), c: random() < 0.5, d: random() };
        return [params, effect * Number(params.c) + random()];
      };
    for (let seed = 0; seed < 10; seed++) {
      expect(importanceOf(...sample(20, draw(3), seed))?.parameters[0].name).toBe("c");
      expect(importanceOf(...sample(100, draw(3), seed))?.fit).toBeGreaterThan(0.9);
      expect(importanceOf(...sample(100, draw(0), seed))?.fit).toBeLessThan(0.2);
    }
  });

  test("has nothing to say about a constant score", () => {
    expect(importanceOf(...sample(30, (random) => [{ a: random(), b: random() }, 0.1]))).toBeUndefined();
  });
});

describe("rules", () => {
  test("state the planted effects, the second within the first", () => {
    const [parameters, losses] = sample(80, (random) => {
      const params = { weight_params: { per: random() < 0.5 ? "Channel" : "Tensor" }, x: Math.floor(10 * random()) };
      return [params, params.weight_params.per === "Tensor" ? 20 : params.x <= 3 ? 1 : 6];
    });
    expect(rulesOf(parameters, losses, losses)).toMatchObject([
      { given: [], parameter: "weight.per", better: { condition: "= Channel" }, worse: { median: 20 } },
      {
        given: ["weight.per = Channel"],
        parameter: "x",
        better: { condition: "≤ 3", median: 1 },
        worse: { condition: "≥ 4", median: 6 },
      },
    ]);
  });

  test("are seldom made of noise and outliers", () => {
    const noise: Draw = (random) => [
      { a: random() < 0.5, b: random(), c: random(), d: random() < 0.3 },
      1 / random() ** 3,
    ];
    const studies = Array.from({ length: 100 }, (_, seed) => sample(40, noise, seed));
    expect(studies.filter(([parameters, losses]) => rulesOf(parameters, losses, losses).length).length).toBeLessThan(
      10,
    );
  });
});

describe("parameters", () => {
  test("a map of 300 layers is one parameter", () => {
    const parameters = varyingParameters(shrinkingTrials(0, 3, layerNames(300)).map(({ params }) => params));
    expect(parameters.map(({ name, values }) => [name, values])).toEqual([
      ["specific_layer_config", ["100 rules", "200 rules", "300 rules"]],
      ["exclude", ["200 layers", "100 layers", "0 layers"]],
    ]);
  });

  test("a narrow range is on a log scale if the space says so", () => {
    const configurations = [1, 2, 3, 4, 5, 6].map((rate) => ({ a_params: { rate }, fixed: 1 }));
    const space = { a_params: { rate: { type: "float", low: 1, high: 6, log: true } } };
    expect(varyingParameters(configurations, space)).toMatchObject([{ name: "a.rate", log: true }]);
    expect(varyingParameters(configurations)).toMatchObject([{ name: "a.rate", log: false }]);
  });

  test("a sample of a grid keeps all of its periods", () => {
    const kept = thin([...Array(6000).keys()], 1000);
    for (let phase = 0; phase < 6; phase++) expect(kept.filter((at) => at % 6 === phase).length).toBeGreaterThan(150);
    expect(kept.length).toBeLessThan(1010);
  });
});

describe("the score's axis", () => {
  const DISTANCE = { name: "L2", direction: "minimize" } as const;

  test("leaves out a wrecked trial, and turns logarithmic over decades", () => {
    const { scale, place } = scoreAxis([0.01, 0.03, 0.1, 0.3, 1, 3, 1e30], DISTANCE, { float: 0 });
    expect(scale.type).toBe("log");
    expect([place(0.01), place(3)]).toEqual([0.01, 3]);
    expect(place(1e30)).toBeLessThan(10);
    expect(scoreAxis([1, 1.1, 1.2, 1.3, 1.4, 1.5, 1e30], DISTANCE, { float: 0 }).scale.type).toBe("linear");
  });

  test("has room and finite places for any scores, and holds the bound", () => {
    const score = fc.oneof(fc.constantFrom(0, 1, 200), fc.float({ noNaN: true, noDefaultInfinity: true }));
    const metric = fc.constantFrom(DISTANCE, { name: "sqnr", direction: "maximize", unit: "dB" } as const);
    const property = fc.property(fc.array(score, { minLength: 1 }), metric, (scores, info) => {
      const axis = scoreAxis(scores, info, { float: null, bound: 5 });
      expect(axis.scale.domain[0]).toBeLessThan(axis.scale.domain[1]);
      expect(axis.place(5)).toBeCloseTo(5);
      expect(scores.flatMap((each) => [axis.height(each), axis.loss(each)]).every(Number.isFinite)).toBe(true);
    });
    fc.assert(property, { seed: 1, numRuns: 500 });
  });

  test("scores near 1 keep the digits that tell them apart", () => {
    expect([0.99997123, 0.9931, 0.929, 38.8234].map((each) => showScore(each))).toEqual([
      "0.9999712",
      "0.9931",
      "0.929",
      "38.82",
    ]);
  });
});
