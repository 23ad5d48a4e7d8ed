import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { SAMPLER_NAMES } from "../../../src/optimizer/samplers/sampler-names.js";
import { parseSpace } from "../../../src/optimizer/space/space.js";
import { createSuggester, type Observation, type SuggesterOptions } from "../../../src/optimizer/study/suggester.js";
import type { JsonObject } from "../../../src/util/json.js";
import { conditionalSpaces, sortedTexts } from "../../support/spaces.js";

type Ending = (params: JsonObject, number: number) => Omit<Observation, "params">;

const score = (params: JsonObject) => Math.sin(JSON.stringify(params).length);
const complete: Ending = (params) => ({ state: "complete", values: [score(params)] });
const running: Ending = () => ({ state: "running", values: null });
const failed: Ending = () => ({ state: "failed", values: null });
const pruned: Ending = (params) => ({ state: "pruned", values: [score(params)] });
const mixed: Ending = (params, number) => [complete, failed, complete, pruned, running][number % 5](params, number);
const paramsOf = (history: Observation[]) => history.map(({ params }) => params);

describe.each(SAMPLER_NAMES)("%s", (sampler) => {
  const rate = { type: "float", low: 1e-5, high: 1e-1, log: true, ...(sampler === "Grid" && { step: 0.03 }) };
  const MIXED = {
    bits: [8, 2, 4],
    algo: [null, "a"],
    tune: { only_if: "algo", rate, steps: { type: "int", low: 100, high: 1000, step: 300 } },
    alpha: { type: "float", low: 0.1, high: 0.3, step: 0.1 },
  };

  function suggester(raw: object, options: Partial<SuggesterOptions> = {}) {
    return createSuggester({ space: parseSpace(raw), sampler, seed: 1, directions: ["minimize"], ...options });
  }

  /** Continues `earlier` until there are `total` trials or the space is exhausted. */
  function run(from: ReturnType<typeof suggester>, total: number, end = complete, earlier: Observation[] = []) {
    const history = structuredClone(earlier);
    while (history.length < total) {
      const params = from.next(history);
      if (!params) break;
      history.push({ params, ...end(params, history.length) });
    }
    return history;
  }

  it.each<[string, Ending]>([
    ["complete", complete],
    ["failed", failed],
    ["pruned", pruned],
    ["running", running],
    ["of every kind", mixed],
    ["equal", () => ({ state: "complete", values: [0] })],
    ["extreme", (_, number) => ({ state: "complete", values: [[1e308, -1e308, 1e-300, Number.NaN][number % 4]] })],
  ])("suggests valid, new points when the trials are %s", (_, end) => {
    const points = paramsOf(run(suggester(MIXED), 40, end));
    expect(new Set(sortedTexts(points)).size).toBe(40);
    for (const point of points) {
      const tune = {
        rate: expect.toSatisfy((value) => value >= 1e-5 && value <= 1e-1),
        steps: expect.toBeOneOf([100, 400, 700, 1000]),
      };
      expect(point).toEqual({
        bits: expect.toBeOneOf([2, 4, 8]),
        alpha: expect.toBeOneOf([0.1, 0.2, 0.3]),
        ...(point.algo === null ? { algo: null } : { algo: "a", tune }),
      });
    }
  });

  it("exhausts a 2×3 space in 6 trials, all in flight", () => {
    const history = run(suggester({ a: [1, 2], b: ["x", "y", "z"] }), 20, running);
    expect(history.map(({ params }) => `${params.a}${params.b}`).sort()).toEqual(["1x", "1y", "1z", "2x", "2y", "2z"]);
  });

  it("runs a space with nothing to choose once", () => {
    expect(paramsOf(run(suggester({ a: 1 }), 5))).toEqual([{ a: 1 }]);
  });

  it("visits each point of any conditional space once", () => {
    const property = fc.property(conditionalSpaces, ({ raw, points }) => {
      fc.pre(points.length > 3 && points.length < 50);
      expect(sortedTexts(paramsOf(run(suggester(raw), 100, mixed)))).toEqual(sortedTexts(points));
    });
    fc.assert(property, { seed: 1, numRuns: 15 });
  });

  it("starts on 10^12 points", () => {
    const raw = Object.fromEntries([..."abcdef"].map((name) => [name, { type: "int", low: 0, high: 99 }]));
    expect(new Set(sortedTexts(paramsOf(run(suggester(raw), 20)))).size).toBe(20);
  });

  it.skipIf(sampler === "Grid")("spreads over a log range by its logarithm, and depends on the seed", () => {
    const firsts = Array.from({ length: 100 }, (_, seed) => Number(suggester({ rate }, { seed }).next([])?.rate));
    const low = firsts.filter((value) => value < 1e-3).length;
    expect(Math.abs(low - 50)).toBeLessThan(16);
    expect(new Set(firsts).size).toBe(100);
  });

  it.each([
    [5, 10],
    [21, 40],
  ])("gives the same trials when resumed after %i of %i", (stop, total) => {
    const resumed = run(suggester(MIXED), total, mixed, run(suggester(MIXED), stop, mixed));
    expect(resumed).toEqual(run(suggester(MIXED), total, mixed));
  });

  it("remembers nothing of a history that has since changed", () => {
    const used = suggester(MIXED);
    const later = run(used, 30, mixed).map(({ params }, number) => ({ params, ...complete(params, number) }));
    expect(used.next(later)).toEqual(suggester(MIXED).next(later));
  });

  it("ignores results for as long as it says it does", () => {
    const from = suggester(MIXED);
    const blind = Array.from({ length: 30 }).filter((_, count) => !from.adaptive(count)).length;
    expect(paramsOf(run(from, blind, running))).toEqual(paramsOf(run(suggester(MIXED), blind)));
  });

  it("maximizes a value as it minimizes its negative", () => {
    const negated: Ending = (params) => ({ state: "complete", values: [-score(params)] });
    const maximized = run(suggester(MIXED, { directions: ["maximize"] }), 25, negated);
    expect(paramsOf(maximized)).toEqual(paramsOf(run(suggester(MIXED), 25)));
  });

  it("keeps the history that still applies after choices are added, removed and reordered", () => {
    const n = { type: "int", low: 1, high: 6 };
    const before = run(suggester({ a: ["x", "y", "z"], n }), 18);
    const added = run(suggester({ n, a: ["z", "w", "x"] }), 100, complete, before).slice(18);
    expect(sortedTexts(paramsOf(added))).toEqual(sortedTexts([1, 2, 3, 4, 5, 6].map((n) => ({ a: "w", n }))));
  });
});
