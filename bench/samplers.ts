import { readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { sum } from "../src/optimizer/samplers/numeric.js";
import { SAMPLER_NAMES, type SamplerName } from "../src/optimizer/samplers/sampler-names.js";
import { suggestionCosts } from "./sampler-costs.js";
import { PROBLEMS, type Problem, schemes, TRADE_OFFS } from "./sampler-problems.js";
import { bestSoFar, hypervolume, median } from "./sampler-runs.js";
import type { Section } from "./section.js";

const BUDGETS = [30, 100];
const SEEDS = 7;
const MODELS = 40;
/** Ratios stop here, so that one solved problem can't carry the geometric mean. */
const LEAST_RATIO = 0.01;
/** Grid refuses continuous ranges, and is not meant to be stopped early. */
const COMPARED = SAMPLER_NAMES.filter((name) => name !== "Grid");

interface Recorded {
  optuna: string;
  seeds: number;
  median_best_after_trials: Record<string, Record<"tpe" | "tpe_group", Record<number, number>>>;
}

/** `sharedFolder` holds samplers/problems.mjs, and Optuna's results on those problems in samplers/optuna.json. */
export async function samplerBench(sharedFolder: string): Promise<Section[]> {
  const folder = join(sharedFolder, "samplers");
  const problems: Record<string, Problem> = (await import(pathToFileURL(join(folder, "problems.mjs")).href)).problems;
  const recorded: Recorded = JSON.parse(readFileSync(join(folder, "optuna.json"), "utf8"));
  return [
    againstOptuna(problems, recorded),
    oneObjective({ ...problems, ...PROBLEMS }),
    shortSearches(),
    twoObjectives(),
    suggestionCosts("layers", problems.layers),
  ];
}

function againstOptuna(problems: Record<string, Problem>, recorded: Recorded): Section {
  const results = Object.entries(problems).flatMap(([name, problem]) =>
    medianBests(problem, "TPE", recorded.seeds).map((ours, at) => {
      const { tpe, tpe_group } = recorded.median_best_after_trials[name];
      const theirs = Math.min(tpe[BUDGETS[at]], tpe_group[BUDGETS[at]]);
      return { cells: [name, BUDGETS[at], shown(ours), shown(theirs)], ratio: ours / theirs };
    }),
  );
  const mean = Math.exp(sum(results.map(({ ratio }) => Math.log(Math.max(ratio, LEAST_RATIO)))) / results.length);
  return {
    title: "TPE against Optuna's",
    method:
      `Median best value over ${recorded.seeds} seeds; 0 is the optimum. The figures of Optuna ${recorded.optuna} were ` +
      "recorded elsewhere, not run here; each is the better of its TPE with and without grouping.",
    columns: ["problem", "trials", "quantsearch", "Optuna (recorded)", "ratio"],
    rows: results.map(({ cells, ratio }) => [...cells, shown(ratio)]),
    notes: [
      `Geometric mean of the ratios, counting none as less than ${LEAST_RATIO}: ${shown(mean)}.`,
      "These problems and those of the next tables were in view while the sampler's constants were chosen.",
    ],
  };
}

function oneObjective(problems: Record<string, Problem>): Section {
  return {
    title: "Samplers on one objective",
    method: `Median best value over ${SEEDS} seeds, after ${BUDGETS.join(" / ")} trials; 0 is the optimum.`,
    columns: ["problem", ...COMPARED],
    rows: Object.entries(problems).map(([name, problem]) => [
      name,
      ...COMPARED.map((sampler) => medianBests(problem, sampler, SEEDS).map(shown).join(" / ")),
    ]),
  };
}

function shortSearches(): Section {
  const models = upTo(MODELS).map(schemes);
  const cells = (sampler: SamplerName, jobs: number): string[] => {
    const runs = models.map((problem, seed) => bestSoFar(problem, { sampler, seed, trials: 30, jobs }));
    return [20, 30].map((trials) => `${(100 * median(runs.map((run) => run[trials - 1]))).toFixed(1)}%`);
  };
  return {
    title: "Samplers in a short search of schemes",
    method:
      `A synthetic error over 1,728 conditional schemes, some catastrophic, for ${MODELS} imagined models. ` +
      "Median excess of the best error found over the best there is.",
    columns: ["sampler", "20 trials", "30 trials", "20 trials, 4 jobs", "30 trials, 4 jobs"],
    rows: COMPARED.map((sampler) => [sampler, ...cells(sampler, 1), ...cells(sampler, 4)]),
  };
}

function twoObjectives(): Section {
  const samplers = ["TPE", "NSGAII", "Random", "QMC"] as const;
  return {
    title: "Samplers on two objectives",
    method: `Median hypervolume over ${SEEDS} seeds; higher is better.`,
    columns: ["problem", "trials", ...samplers],
    rows: Object.entries(TRADE_OFFS).flatMap(([name, problem]) =>
      [...BUDGETS, 300].map((trials) => [
        name,
        trials,
        ...samplers.map((sampler) =>
          shown(median(upTo(SEEDS).map((seed) => hypervolume(problem, { sampler, seed, trials })))),
        ),
      ]),
    ),
  };
}

/** One for each budget. */
function medianBests(problem: Problem, sampler: SamplerName, seeds: number): number[] {
  const runs = upTo(seeds).map((seed) => bestSoFar(problem, { sampler, seed, trials: Math.max(...BUDGETS) }));
  return BUDGETS.map((trials) => median(runs.map((run) => run[trials - 1])));
}

function upTo(count: number): number[] {
  return [...Array(count).keys()];
}

function shown(value: number): string {
  return value !== 0 && Math.abs(value) < 1e-3 ? value.toExponential(1) : String(Number(value.toPrecision(3)));
}
