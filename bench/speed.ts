import { median } from "../src/util/math.js";
import { floorOf } from "./floor.js";
import type { Section } from "./section.js";
import { type Case, runStudy, suiteCases, trialsIn } from "./suite.js";

const JOBS = 2;
const REPEATS = 3;

export function gridOf(activation_params: object): object {
  const weight_params = { quant_granularity: ["Tensor", "Channel"] };
  const search_space = { activation: "UInt8Spec", activation_params, weight: "Int8Spec", weight_params };
  return { search_space, search_algo: "Grid", search_metric: "sqnr", pruning: false, n_jobs: JOBS };
}

export const GRID_OF_6 = gridOf({ calibration_method: ["MinMax", "Percentile", "Entropy"] });
export const GRID_OF_24 = gridOf({
  calibration_method: ["MinMax", "Percentile", "LayerwisePercentile", "Entropy", "MinMSE", "IFMR"],
  symmetric: [false, true],
});

interface Pace {
  seconds: number;
  floor: number;
  ratio: number;
  peakMegabytes: number;
}

/** Medians of a study and its floor, run in turns. */
export async function paceOf(keys: Case["keys"], grid: object, repeats = REPEATS): Promise<Pace> {
  const paces: Pace[] = [];
  let measureFloor: (() => Promise<number>) | undefined;
  while (paces.length < repeats) {
    const { seconds, peakMegabytes, folder } = await runStudy({ ...keys, ...grid });
    const params = (await trialsIn(folder)).map((trial) => trial.params);
    measureFloor ??= await floorOf(keys, params, JOBS);
    const floor = await measureFloor();
    paces.push({ seconds, floor, ratio: seconds / floor, peakMegabytes });
  }
  const middle = (key: keyof Pace): number => median(paces.map((pace) => pace[key]));
  return {
    seconds: middle("seconds"),
    floor: middle("floor"),
    ratio: middle("ratio"),
    peakMegabytes: middle("peakMegabytes"),
  };
}

async function againstFloor(cases: Case[]): Promise<Section> {
  const rows: Section["rows"] = [];
  for (const [points, grid, target] of [
    [24, GRID_OF_24, 1.3],
    [6, GRID_OF_6, 1.6],
  ] as const) {
    for (const { name, keys, peer } of cases) {
      const { seconds, floor, ratio, peakMegabytes } = await paceOf(keys, grid);
      const recorded = points === 6 ? `${peer.gridSeconds} s, ${peer.peakMegabytes} MB` : "";
      const figures = [seconds, floor, ratio].map((figure) => figure.toFixed(2));
      rows.push([name, points, ...figures, target, peakMegabytes.toFixed(0), recorded]);
    }
  }
  return {
    title: "A study against its floor",
    method:
      `A calibration grid as a whole process: cold cache, pruning off, ${JOBS} jobs. The floor is plain ONNX Runtime ` +
      "on the same cores: a float pass over each set of data, and each trial's model loaded and run on the " +
      `evaluation data. Medians of ${REPEATS} turns. The peer's figures were recorded on another, slower machine.`,
    columns: ["case", "trials", "seconds", "floor", "÷ floor", "goal", "peak MB", "peer (recorded)"],
    rows,
  };
}

async function twoJobs(cases: Case[]): Promise<Section> {
  const rows: Section["rows"] = [];
  for (const { name, keys } of cases) {
    const turns: number[][] = [];
    const secondsWith = async (n_jobs: number): Promise<number> =>
      (await runStudy({ ...keys, ...GRID_OF_24, n_jobs, threads: 1 })).seconds;
    while (turns.length < REPEATS) turns.push([await secondsWith(1), await secondsWith(2)]);
    const figures = [turns.map(([one]) => one), turns.map(([, two]) => two), turns.map(([one, two]) => one / two)];
    rows.push([name, ...figures.map((each) => median(each).toFixed(2)), 1.8]);
  }
  return {
    title: "Two jobs against one",
    method: `The 24-point grid with one thread a job, as a whole process. Medians of ${REPEATS} turns.`,
    columns: ["case", "1 job, s", "2 jobs, s", "speed-up", "goal"],
    rows,
  };
}

export async function speedBench(sharedFolder: string): Promise<Section[]> {
  const cases = suiteCases(sharedFolder).filter(({ name }) => name.startsWith("ocr-"));
  return [await againstFloor(cases), await twoJobs(cases)];
}
