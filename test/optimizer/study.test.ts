import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { paretoFront } from "../../src/optimizer/samplers/pareto.js";
import { createStudy, type Study, type StudyOptions, type Trial } from "../../src/optimizer/study/study.js";
import type { SamplerContext } from "../../src/optimizer/study/suggester.js";
import { InputError } from "../../src/util/errors.js";
import type { JsonObject } from "../../src/util/json.js";
import { scratchFolder } from "../support/scratch.js";

const search_space = { x: { type: "float", low: -1, high: 1 }, kind: ["a", "b"] };
const ask = (study: Study) => study.ask() as Trial;

function run(study: Study, count: number) {
  for (let done = 0; done < count; done++) {
    const trial = ask(study);
    study.tell(trial, (Number(trial.params.x) - 0.3) ** 2 + Number(trial.params.kind === "a"));
  }
  return study;
}

describe("ask and tell", () => {
  it("find the minimum of a function", () => {
    const { best } = run(createStudy({ search_space }), 40);
    expect(best?.params).toEqual({ x: expect.closeTo(0.3, 1), kind: "b" });
  });

  it("record every kind of outcome, and only a complete trial wins", () => {
    const study = createStudy({ search_space, direction: "maximize" });
    expect(study.best).toBeUndefined();
    for (const outcome of [1, 2, 2, { pruned: 9 }, new Error("boom"), Number.NaN, Infinity]) {
      study.tell(ask(study), outcome);
    }
    ask(study);
    expect(study.trials.map(({ state }) => state).join(" ")).toBe(
      "complete complete complete pruned failed failed failed running",
    );
    expect(study.trials[4].error).toBe("boom");
    expect(study.best).toMatchObject({ number: 1, value: 2 });
  });

  it("are not upset by a caller who changes the params", () => {
    const study = createStudy({ search_space: { x: [1] } });
    const trial = ask(study);
    trial.params.x = 5;
    study.tell(trial, 0);
    expect([study.best?.params, study.ask()]).toEqual([{ x: 1 }, undefined]);
  });

  it("refuse misuse, and leave the trial open", () => {
    const study = createStudy({ search_space });
    const trial = ask(study);
    expect(() => study.tell(ask(createStudy({ search_space, seed: 1 })), 1)).toThrow(/not from this study/);
    expect(() => study.tell(trial, [1, 2])).toThrow(/takes a number/);
    expect(() => study.tell(trial, "1" as never)).toThrow(/takes a number/);
    study.tell(trial, 1);
    expect(() => study.tell(trial, 1)).toThrow(/already/);
    study.close();
    expect(() => study.ask()).toThrow(/closed/);
  });
});

it.each([
  [{ search_space, serach_algo: "TPE" }, /Did you mean "search_algo"/],
  [{ search_space, search_algo: "TEP" }, /search_algo must be one of/],
  [{ search_space, search_algo: {} }, /suggest\(context\)/],
  [{ search_space, search_algo: "Grid" }, /search_space\.x: Grid can't cover a continuous range/],
  [{ search_space, search_algo: "GPS", direction: ["minimize", "minimize"] }, /Use TPE or NSGAII/],
  [{ search_space, search_algo: "CmaEs", direction: ["minimize", "minimize"] }, /Use TPE or NSGAII/],
  [{ search_space, direction: "up" }, /direction must be one of/],
  [{ search_space, seed: 0.5 }, /seed/],
  [{ search_space, storage: "" }, /storage/],
  [{}, /search_space: must be an object/],
])("createStudy refuses bad options (%#)", (options, problem) => {
  expect(() => createStudy(options as StudyOptions)).toThrow(problem);
  expect(() => createStudy(options as StudyOptions)).toThrow(InputError);
});

describe("storage", () => {
  it("resumes as if never stopped, starting with the trial that was left running", () => {
    const options = { search_space, storage: join(scratchFolder(), "study.db") };
    const first = run(createStudy(options), 12);
    ask(first);
    first.close();
    const second = run(createStudy(options), 8);
    second.close();
    expect(second.trials).toEqual(run(createStudy({ search_space }), 20).trials);
    expect(() => createStudy({ ...options, direction: "maximize" })).toThrow(/has direction minimize/);
    createStudy(options).close();
  });

  it("fails a running trial that an edited space no longer holds", () => {
    const storage = join(scratchFolder(), "study.db");
    const first = createStudy({ search_space: { x: [1] }, storage });
    ask(first);
    first.close();
    const second = createStudy({ search_space: { x: [2] }, storage });
    expect(second.ask()).toEqual({ number: 1, params: { x: 2 } });
    expect(second.trials[0].state).toBe("failed");
    second.close();
  });
});

describe("a custom sampler", () => {
  const withSampler = (suggest: (context: SamplerContext) => JsonObject) =>
    createStudy({ search_space: { x: [1, 2, 3] }, search_algo: { suggest } });

  it("sees the parameters and the history", () => {
    const seen: SamplerContext[] = [];
    const study = withSampler((context) => ({ x: 4 - seen.push(context) }));
    study.tell(ask(study), 7);
    expect(ask(study).params).toEqual({ x: 2 });
    expect(seen[1].parameters).toEqual([{ path: ["x"], values: [1, 2, 3] }]);
    expect(seen[1].trials).toEqual([{ params: { x: 3 }, state: "complete", values: [7] }]);
  });

  it.each([() => ({ x: 2 }), (context: SamplerContext) => context.randomParams()])("never repeats (%#)", (suggest) => {
    const study = withSampler(suggest);
    expect([1, 2, 3, 4].map(() => study.ask()?.params.x).sort()).toEqual([1, 2, 3, undefined]);
  });

  it("is told what is wrong with its params", () => {
    expect(() => withSampler(() => ({ x: 4 })).ask()).toThrow(/x can't take that value/);
    expect(() => withSampler(() => ({})).ask()).toThrow(/x is missing/);
    expect(() => withSampler((async () => ({ x: 1 })) as never).ask()).toThrow(/async/);
  });
});

describe("the Pareto front", () => {
  it("holds a study's complete, undominated trials", () => {
    const study = createStudy({ search_space, direction: ["minimize", "maximize"] });
    for (const outcome of [[2, 2], [1, 1], [2, 1], { pruned: [0, 9] }]) study.tell(ask(study), outcome);
    expect(study.paretoFront.map(({ number }) => number)).toEqual([0, 1]);
    expect(study.best?.number).toBe(1);
  });

  it.each([1, 2, 3])("agrees with comparing every pair, in %i objectives", (count) => {
    const directions = (["minimize", "maximize", "minimize"] as const).slice(0, count);
    const margins = (a: number[], b: number[]) => a.map((value, at) => (value - b[at]) * (at === 1 ? 1 : -1));
    const beats = (a: number[], b: number[]) => Math.min(...margins(a, b)) >= 0 && Math.max(...margins(a, b)) > 0;
    const property = fc.property(fc.array(fc.array(fc.nat(4), { minLength: count, maxLength: count })), (rows) => {
      const expected = rows.filter((row) => !rows.some((other) => beats(other, row)));
      expect(paretoFront(rows, (row) => row, directions)).toEqual(expected);
    });
    fc.assert(property, { seed: 1 });
  });
});
