import { describe, expect, it } from "vitest";
import type { Metric } from "../../src/evaluation/metrics/metric.js";
import { METRICS } from "../../src/evaluation/metrics/metrics.js";
import { columnMeans, Pruner } from "../../src/evaluation/pruner.js";
import { createRandom } from "../../src/util/random.js";

const [SAMPLES, BATCH, RACES] = [400, 8, 400];
const random = createRandom("races");
const normal = () => Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());

/** One sample's terms for a model whose errors are `worse` times the usual. Hard samples are hard for every model. */
type Draw = (hardness: number, worse: number) => number[];

describe.each<[string, Metric, Draw]>([
  ["L2", METRICS.L2, (hardness, worse) => [worse * Math.exp(0.5 * hardness + 0.3 * normal())]],
  ["sqnr", METRICS.sqnr, (hardness, worse) => [100, worse * Math.exp(hardness + 0.5 * normal())]],
  ["sqnr with heavy tails", METRICS.sqnr, (hardness, worse) => [100, worse * Math.exp(2 * hardness + normal())]],
  ["accuracy", METRICS.accuracy, (hardness, worse) => [Number(hardness + 0.3 * normal() < 1.3 / worse), 1]],
])("racing on %s", (_, metric, draw) => {
  const scoreOf = (terms: number[][]) => metric.value(columnMeans(terms.flat(), terms[0].length));
  const isBetter = (a: number, b: number) => (metric.direction === "maximize" ? a > b : a < b);

  function race(worse: number) {
    const hardness = Array.from({ length: SAMPLES }, normal);
    const [best, trial] = [1, worse].map((factor) => hardness.map((each) => draw(each, factor)));
    const running = new Pruner(metric, { terms: Float64Array.from(best.flat()), direction: metric.direction }, SAMPLES);
    const stop = trial.findIndex((terms, at) => {
      running.add(terms);
      return (at + 1) % BATCH === 0 && running.shouldPrune();
    });
    const looksBetter = isBetter(running.estimate(), scoreOf(best));
    return {
      pruned: stop >= 0,
      seen: stop < 0 ? SAMPLES : stop + 1,
      wins: isBetter(scoreOf(trial), scoreOf(best)),
      looksBetter,
    };
  }

  it("seldom stops a trial that would have won, even by a hair", () => {
    const winners = Array.from({ length: RACES }, () => race(1)).filter(({ wins }) => wins);
    expect(winners.length).toBeGreaterThan(RACES / 3);
    expect(winners.filter(({ pruned }) => pruned).length / winners.length).toBeLessThan(0.05);
  });

  it("stops a clear loser early, with an estimate that cannot win", () => {
    const races = Array.from({ length: 50 }, () => race(4));
    expect(races.reduce((sum, { seen }) => sum + seen, 0) / races.length).toBeLessThan(SAMPLES / 3);
    expect(races.filter(({ pruned, looksBetter }) => pruned && looksBetter)).toEqual([]);
  });
});

describe("one huge error", () => {
  /** The sample at which a trial is stopped that equals its rival, but for the first sample. */
  function stoppedAt(metric: Metric, usual: number[], first: number[], direction = metric.direction) {
    const terms = Float64Array.from(Array.from({ length: 100 }, () => usual).flat());
    const running = new Pruner(metric, { terms, direction }, 100);
    return Array.from({ length: 100 }, (_, at) => (at ? usual : first)).findIndex((each) => {
      running.add(each);
      return running.shouldPrune();
    });
  }

  it("ends a race once the rest could not make up for it, and not at a tie", () => {
    // After 50 samples the trial's errors sum to 51 + 49, which is the rival's whole.
    expect(stoppedAt(METRICS.L2, [1], [51])).toBe(50);
    expect(stoppedAt(METRICS.sqnr, [100, 1], [100, 51])).toBe(50);
  });

  it("is no fault where the metric is turned around", () => {
    expect(stoppedAt(METRICS.L2, [1], [51], "maximize")).toBe(-1);
  });
});

describe("errors that vary widely between samples", () => {
  /** How many samples are scored before a trial is stopped, when it is checked after each. */
  function samplesUsed(best: number[], trial: number[]) {
    const terms = Float64Array.from(best.flatMap((noise) => [100, noise]));
    const pruner = new Pruner(METRICS.sqnr, { terms, direction: "maximize" }, best.length);
    const stop = trial.findIndex((noise) => {
      pruner.add([100, noise]);
      return pruner.shouldPrune();
    });
    return stop < 0 ? trial.length : stop + 1;
  }
  const errors = (deviation: number) => Array.from({ length: SAMPLES }, () => Math.exp(deviation * normal()));
  const total = (values: number[]) => values.reduce((sum, value) => sum + value, 0);

  it("a trial that is 6 dB worse is stopped within a few samples", () => {
    const used = Array.from({ length: 100 }, () => {
      const best = errors(1);
      return samplesUsed(
        best,
        errors(0.2).map((factor, at) => 4 * factor * best[at]),
      );
    });
    expect(total(used) / used.length).toBeLessThan(7);
  });

  it("a winner that is worse on most samples, but has no large errors, is not stopped early", () => {
    const used = Array.from({ length: 100 }, () => {
      const best = errors(0.05).map((error, at) => (at % 100 === 99 ? 300 : error));
      return samplesUsed(
        best,
        errors(0.05).map((error) => 2 * error),
      );
    });
    expect(Math.min(...used)).toBeGreaterThanOrEqual(16);
  });
});
