import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { parseSpace, SpaceError } from "../../src/optimizer/space/space.js";
import { InputError } from "../../src/util/errors.js";
import { conditionalSpaces, everyPoint, sortedTexts } from "../support/spaces.js";

function expectPoints(raw: object, points: object[]) {
  expect(sortedTexts(everyPoint(parseSpace(raw)))).toEqual(sortedTexts(points));
  const reversed = Object.fromEntries(Object.entries(raw).reverse());
  expect(sortedTexts(everyPoint(parseSpace(reversed)))).toEqual(sortedTexts(points));
}

describe("parameters", () => {
  it("reads a bare value as a list of one, and drops repeated choices", () => {
    expectPoints({ a: "x", b: [1, 1, "1"], c: [["p", "q"]] }, [
      { a: "x", b: 1, c: ["p", "q"] },
      { a: "x", b: "1", c: ["p", "q"] },
    ]);
  });

  it.each([
    [{ type: "int", low: -1, high: 2 }, [-1, 0, 1, 2]],
    [{ type: "int", low: 100, high: 350, step: 100 }, [100, 200, 300]],
    [{ type: "int", low: 1, high: 3, log: true }, [1, 2, 3]],
    [{ type: "float", low: 0.1, high: 0.4, step: 0.1 }, [0.1, 0.2, 0.3, 0.4]],
    [{ type: "float", low: 0.5, high: 0.5 }, [0.5]],
  ])("steps through %j", (x, values) => {
    expect(everyPoint(parseSpace({ x })).map((point) => point.x)).toEqual(values);
  });

  it("expands joint parameters", () => {
    const raw = JSON.parse('{"a, b": [[true, "x"], [false, "y"]], "g": {"NumIterLR": [[1000, 0.1]]}}');
    const g = { num_iterations: 1000, learning_rate: 0.1 };
    expectPoints(raw, [
      { a: true, b: "x", g },
      { a: false, b: "y", g },
    ]);
    expect(parseSpace(raw).contains({ a: true, b: "y", g })).toBe(false);
  });

  it("warns that NumIterLR overrides a rate beside it", () => {
    const space = parseSpace({ learning_rate: [1, 2], NumIterLR: [[10, 0.1]] });
    expect(everyPoint(space)).toEqual([{ num_iterations: 10, learning_rate: 0.1 }]);
    expect(space.warnings).toEqual([expect.stringMatching(/^learning_rate is ignored/)]);
  });

  it("takes any name", () => {
    const text = '{"__proto__":{"constructor":1},"conv.1/Relu":{"type":"a"}}';
    expect(JSON.stringify(parseSpace(JSON.parse(text)).first())).toBe(text);
  });

  it("starts from the first choices and the middle of ranges", () => {
    const space = parseSpace({ a: ["x", "y"], rate: { type: "float", low: 1e-4, high: 1e-2, log: true } });
    expect(space.first()).toEqual({ a: "x", rate: 1e-3 });
    expect(space.size).toBeUndefined();
  });
});

describe("only_if", () => {
  it("by name holds for anything but null", () => {
    expectPoints({ a: [null, false], g: { only_if: "a", x: 1 } }, [{ a: null }, { a: false, g: { x: 1 } }]);
  });

  it("takes a value, a list, and several names that must all hold", () => {
    expectPoints({ a: [1, 2, 3], b: [true, false], g: { x: 0, only_if: { a: [1, 3], b: false } } }, [
      ...[1, 2, 3].map((a) => ({ a, b: true })),
      { a: 1, b: false, g: { x: 0 } },
      { a: 2, b: false },
      { a: 3, b: false, g: { x: 0 } },
    ]);
  });

  it("reaches into groups, and fails when the group is inactive", () => {
    expectPoints({ a: [null, 1], g: { only_if: "a", x: [1, 2] }, h: { only_if: { "g.x": 2 }, y: 0 } }, [
      { a: null },
      { a: 1, g: { x: 1 } },
      { a: 1, g: { x: 2 }, h: { y: 0 } },
    ]);
  });

  it("prefers the nearest parameter of that name", () => {
    expectPoints({ m: [1], g: { inner: { only_if: { m: 1 }, y: 0 }, m: [1, 2] } }, [
      { m: 1, g: { m: 1, inner: { y: 0 } } },
      { m: 1, g: { m: 2 } },
    ]);
  });

  it("switches a range, and can depend on a step or on a member of a joint parameter", () => {
    const n = { type: "int", low: 1, high: 2, only_if: { b: "y" } };
    expectPoints({ "a,b": ["1x", "2y"].map((row) => [...row]), n, g: { only_if: { n: 2 }, z: 0 } }, [
      { a: "1", b: "x" },
      { a: "2", b: "y", n: 1 },
      { a: "2", b: "y", n: 2, g: { z: 0 } },
    ]);
  });

  it("warns of a group that is never active, whose ranges then don't count", () => {
    const adaquant_params = { only_if: { algorithms: "adaquant" }, rate: { type: "float", low: 0, high: 1 } };
    const space = parseSpace({ algorithms: ["adaround"], adaquant_params });
    expect(space.size).toBe(1n);
    expect(space.warnings).toEqual([expect.stringMatching(/^adaquant_params is never active/)]);
  });
});

describe("a faulty space", () => {
  const range = { type: "float", low: 0, high: 1 };
  it.each([
    [{ g: { x: [] } }, "g.x", /empty/],
    [{ x: { ...range, low: 2 } }, "x", /above high/],
    [{ x: { ...range, log: true } }, "x", /above 0/],
    [{ x: { ...range, step: 0 } }, "x.step", /above 0/],
    [{ x: { ...range, steps: 1 } }, "x.steps", /Did you mean "step"/],
    [{ x: { ...range, high: "1" } }, "x.high", /without quotes/],
    [{ x: { type: "int", low: 0.5, high: 2 } }, "x.low", /whole number/],
    [{ x: { type: "int", low: 1 } }, "x.high", /missing/],
    [{ x: { low: 0, high: 1 } }, "x", /needs type/],
    [{ x: { type: "categorical", choices: [1, 2] } }, "x", /x: \[1, 2\]/],
    [{ x: [Number.NaN] }, "x", /not a JSON value/],
    [{ "a,b": [[1, 2], [3]] }, "a,b", /lists 2 values/],
    [{ a: [1], "a,b": [[1, 2]] }, "a,b", /twice/],
    [{ only_if: "a", a: [1] }, "only_if", /inside a group/],
    [{ method: [1], g: { only_if: "methd" } }, "g.only_if", /Did you mean "method"/],
    [{ a: ["MinMax"], g: { only_if: { a: "minmax" } } }, "g.only_if", /never "minmax"/],
    [{ a: [true], g: { only_if: { a: "true" } } }, "g.only_if", /never "true"/],
    [{ a: [1], g: { only_if: { a: [] } } }, "g.only_if", /empty/],
    [{ a: [1], g: { only_if: ["a"] } }, "g.only_if", /parameter's name/],
    [{ a: range, g: { only_if: { a: 0.5 } } }, "g.only_if", /continuous/],
    [{ g: { only_if: "g.x", x: [1] } }, "g.only_if", /cycle/],
    [{ g: { only_if: "h.y", x: [1] }, h: { only_if: "g.x", y: [1] } }, "g.only_if", /cycle/],
  ])("%j is refused at %s", (raw, key, problem) => {
    const parse = () => parseSpace(raw, { where: "search_space" });
    expect(parse).toThrow(`search_space.${key}: `);
    expect(parse).toThrow(problem);
    expect(parse).toThrow(SpaceError);
  });

  it("never causes anything but an InputError", () => {
    const words = fc.constantFrom("a", "b", "a.b", "a,b", "only_if", "type", "int", "low", "high", "step", "NumIterLR");
    const values = [words, fc.integer({ min: -2, max: 3 }), fc.constantFrom(null, true, 0.5)];
    const property = fc.property(fc.object({ key: words, values, maxDepth: 3, maxKeys: 3 }), (raw) => {
      try {
        const space = parseSpace(raw);
        return space.contains(space.first());
      } catch (error) {
        return error instanceof InputError;
      }
    });
    fc.assert(property, { seed: 1, numRuns: 1000 });
  });
});

describe("counting and listing", () => {
  it("agree with brute force", () => {
    const property = fc.property(conditionalSpaces, ({ raw, points }) => {
      const space = parseSpace(raw);
      expect(space.size).toBe(BigInt(points.length));
      expect(sortedTexts(everyPoint(space))).toEqual(sortedTexts(points));
      expect(points.every((point) => space.contains(point))).toBe(true);
    });
    fc.assert(property, { seed: 1, numRuns: 300 });
  });

  it("reach any of 10^12 points without listing them", () => {
    const digits = Object.fromEntries([..."abcdefghijkl"].map((name) => [name, { type: "int", low: 0, high: 9 }]));
    const space = parseSpace({ on: [null, true], g: { only_if: "on", ...digits } });
    expect(space.size).toBe(10n ** 12n + 1n);
    expect(Object.values(space.at(314159265358n + 1n).g as object).join("")).toBe("314159265358");
    expect(() => space.at(10n ** 12n + 1n)).toThrow(RangeError);
  });

  it("cover the example in Quark's documentation", () => {
    const space = parseSpace({
      activation: ["Int8Spec"],
      activation_params: {
        symmetric: [true, false],
        calibration_method: ["MinMax", "Percentile", "LayerwisePercentile"],
        only_if: "activation",
      },
      weight: ["Int8Spec"],
      weight_params: { symmetric: [true], calibration_method: ["MinMax"], only_if: "weight" },
      algorithms: ["adaquant", "adaround"],
      adaquant_params: {
        num_iterations: [10, 20],
        learning_rate: [1e-6, 1e-3],
        optim_device: ["cuda:0"],
        infer_device: ["cuda:0"],
        data_size: [1, 10],
        only_if: { algorithms: "adaquant" },
      },
      specific_layer_config: [null],
      layer_type_config: [null],
      exclude: [null],
      use_external_data_format: [false],
      OptimizeModel: [false],
    });
    expect(space.size).toBe(BigInt(2 * 3 * (2 * 2 * 2 + 1)));
    expect(space.warnings).toEqual([]);
    for (const point of everyPoint(space)) expect("adaquant_params" in point).toBe(point.algorithms === "adaquant");
  });
});

describe("restrict", () => {
  const space = parseSpace({ a: [1, 2], algo: [null, "x"], g: { only_if: { algo: "x", a: 2 }, rate: [1, 2] } });

  it("pins the other keys, and keeps the conditions of the free ones", () => {
    const pinned = (a: number) => everyPoint(space.restrict({ a, algo: null }, (key) => key !== "a"));
    expect(pinned(1)).toEqual([null, "x"].map((algo) => ({ a: 1, algo })));
    expect(pinned(2)).toEqual([{ a: 2, algo: null }, ...[1, 2].map((rate) => ({ a: 2, algo: "x", g: { rate } }))]);
  });

  it("pins to a value outside the list", () => {
    expect(everyPoint(space.restrict({ algo: "y" }, (key) => key === "a"))).toEqual(
      [1, 2].map((a) => ({ a, algo: "y" })),
    );
  });
});
