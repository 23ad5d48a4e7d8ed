import { expect, test } from "vitest";
import { EVALUATOR_STEP } from "../../src/execution/runner.js";
import { type CrashPoint, crashesRepeatably } from "../../src/search/loop/crashes.js";
import { createRandom } from "../../src/util/random.js";

/** After how many of these deaths the trial is given up; 0 if never. */
const blamedAfter = (deaths: CrashPoint[]) =>
  deaths.findIndex((_, at) => crashesRepeatably(deaths.slice(0, at + 1))) + 1;
const at = (step: string, ...moments: number[]) => moments.map((after) => ({ step, after }));

test("a trial that dies at one point is blamed, a little later if it was also a bystander", () => {
  expect(blamedAfter(at(EVALUATOR_STEP, 0, 60, 15, 30))).toBe(3);
  expect(blamedAfter(at("loading", 200, 230, 180, 210, 200, 190))).toBe(5);
  expect(blamedAfter([...at("quantizing", 90), ...at("loading", 200, 230, 180, 210, 200, 190, 220)])).toBe(7);
});

test("a short trial that is killed ten times at random is seldom blamed", () => {
  const random = createRandom("kills");
  const kill = (): CrashPoint => {
    const after = 600 * random();
    return after < 300 ? { step: "quantizing", after } : { step: "evaluating", after: after - 300 };
  };
  const blamed = Array.from({ length: 2000 }, () => blamedAfter(Array.from({ length: 10 }, kill))).filter(Boolean);
  expect(blamed.length / 2000).toBeLessThan(0.05);
});
