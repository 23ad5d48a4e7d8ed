import type { SamplerName } from "../src/optimizer/samplers/sampler-names.js";
import { createStudy, type Trial } from "../src/optimizer/study/study.js";
import type { JsonObject } from "../src/util/json.js";
import type { Problem, TradeOff } from "./sampler-problems.js";

export interface Run {
  sampler: SamplerName;
  seed: number;
  trials: number;
  /** Trials in flight; the oldest ends first. Default: 1. */
  jobs?: number;
}

/** The configurations that a study tries, in order. */
function explore(space: object, objectives: number, measure: (params: JsonObject) => number[], run: Run): JsonObject[] {
  const direction = new Array<"minimize">(objectives).fill("minimize");
  const study = createStudy({ search_space: space, search_algo: run.sampler, seed: run.seed, direction });
  const asked: Trial[] = [];
  while (asked.length < run.trials) {
    const oldest = asked[asked.length - (run.jobs ?? 1)];
    if (oldest) study.tell(oldest, measure(oldest.params));
    const trial = study.ask();
    if (!trial) break;
    asked.push(trial);
  }
  return asked.map(({ params }) => params);
}

/** Entry n is the best true value among the first n + 1 trials. */
export function bestSoFar({ space, objective, observed = objective }: Problem, run: Run): number[] {
  let best = Infinity;
  return explore(space, 1, (params) => [observed(params)], run).map((params) => {
    best = Math.min(best, objective(params));
    return best;
  });
}

/** The area that a study's trials dominate, up to the reference point. */
export function hypervolume({ space, objectives, reference }: TradeOff, run: Run): number {
  const points = explore(space, 2, objectives, run).map(objectives);
  let [area, ceiling] = [0, reference[1]];
  for (const [first, second] of points.sort((a, b) => a[0] - b[0])) {
    if (first >= reference[0] || second >= ceiling) continue;
    area += (reference[0] - first) * (ceiling - second);
    ceiling = second;
  }
  return area;
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}
