import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { openStorage } from "../src/optimizer/storage/sqlite.js";
import { median } from "../src/util/math.js";
import { createRandom } from "../src/util/random.js";
import { writeResNet50 } from "./resnet50.js";
import type { Section } from "./section.js";
import { GRID_OF_6, GRID_OF_24, gridOf, paceOf } from "./speed.js";
import { benchFolder, type Case, type Finished, runCommand, runNode, runStudy, suiteCases } from "./suite.js";

const LONG_STUDY = 10_000;

/** A folder with ten copies of a file of data. */
function tenfold(path: string): string {
  const folder = benchFolder();
  for (let copy = 0; copy < 10; copy++) copyFileSync(path, join(folder, `${copy}.npz`));
  return folder;
}

async function growth({ name, keys }: Case): Promise<Section> {
  const percentile = Array.from({ length: 60 }, (_, step) => 99.9 + step / 600);
  const longGrid = gridOf({ calibration_method: "Percentile", percentile, symmetric: [false, true] });
  const moreData = { calib_data: tenfold(keys.calib_data), eval_data: tenfold(keys.eval_data) };
  const base = await runStudy({ ...keys, ...GRID_OF_24 });
  const row = (label: string, { seconds, peakMegabytes }: Finished): string[] => [
    label,
    seconds.toFixed(1),
    (seconds / base.seconds).toFixed(1),
    peakMegabytes.toFixed(0),
    (peakMegabytes / base.peakMegabytes).toFixed(2),
  ];
  return {
    title: "Ten times the data, and ten times the trials",
    method: `Calibration grids on ${name}, as whole processes. Memory is the peak resident size.`,
    columns: ["study", "seconds", "÷ first", "peak MB", "÷ first"],
    rows: [
      row("24 trials", base),
      row("24 trials, ten times the data", await runStudy({ ...keys, ...GRID_OF_24, ...moreData })),
      row("240 trials", await runStudy({ ...keys, ...longGrid })),
    ],
  };
}

async function largeModel(): Promise<Section> {
  const keys = writeResNet50();
  const grid = await paceOf(keys, GRID_OF_6, 1);
  const weight_params = { quant_granularity: "Channel", reduce_range: "pairs" };
  const gptq = await runStudy({ ...keys, search_space: { weight_params, algorithms: "gptq" }, n_jobs: 1 });
  return {
    title: "A model the size of ResNet-50",
    method: "Its graph with random weights (102 MB, 224×224), and 64 images of noise each to calibrate and to score.",
    columns: ["study", "seconds", "÷ floor", "peak MB"],
    rows: [
      ["6-point grid, 2 jobs", grid.seconds.toFixed(1), grid.ratio.toFixed(2), grid.peakMegabytes.toFixed(0)],
      ["one `gptq` trial", gptq.seconds.toFixed(1), "", gptq.peakMegabytes.toFixed(0)],
    ],
  };
}

/** A real study, lengthened with copies of its first trial under other parameters, one after another in time. */
async function longStudy({ keys }: Case): Promise<string> {
  const activation_params = { calibration_method: "Percentile", percentile: { type: "float", low: 99, high: 100 } };
  const { summary, folder } = await runStudy({ ...keys, search_space: { activation_params }, n_trials: 1 });
  const store = openStorage(summary.files.database);
  const [first] = store.trials();
  const random = createRandom(0);
  const took = (first.finishedAt as number) - first.startedAt;
  store.atomically(() => {
    for (let number = 1; number < LONG_STUDY; number++) {
      const params = { activation_params: { ...activation_params, percentile: 99 + random() } };
      const value = (first.details.value as number) * (1.1 + random());
      const times = { startedAt: first.startedAt - number * took, finishedAt: first.startedAt - (number - 1) * took };
      store.putTrial({ ...first, ...times, number, params, values: [value], details: { ...first.details, value } });
    }
  });
  store.close();
  return folder;
}

async function startUp(small: Case): Promise<Section> {
  const milliseconds = async (repeats: number, run: (turn: number) => Promise<Finished>): Promise<string> => {
    const seconds: number[] = [];
    while (seconds.length < repeats) seconds.push((await run(seconds.length)).seconds);
    return (1000 * median(seconds)).toFixed(0);
  };
  const folder = await longStudy(small);
  const resume = (turn: number): Promise<Finished> =>
    runCommand(["resume", folder, "--trials", String(LONG_STUDY + turn + 1)]);
  return {
    title: "Starting up",
    method: "Median time of a whole process. Here and in all whole-process timings, `NODE_EXTRA_CA_CERTS` is unset.",
    columns: ["command", "ms"],
    rows: [
      ["Node, doing nothing", await milliseconds(9, () => runNode(["--eval", ""]))],
      ["`--help`", await milliseconds(9, () => runCommand(["--help"]))],
      [
        `\`resume\` of ${LONG_STUDY} trials on ${small.name}: one more trial, and the report`,
        await milliseconds(3, resume),
      ],
    ],
  };
}

export async function scaleBench(sharedFolder: string): Promise<Section[]> {
  const named = (name: string): Case => suiteCases(sharedFolder).find((each) => each.name === name) as Case;
  return [await startUp(named("fashion-mobilenet")), await growth(named("ocr-text")), await largeModel()];
}
