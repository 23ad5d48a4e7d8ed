import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { openData } from "../src/data/open.js";
import { packData } from "../src/data/pack.js";
import { loadModel } from "../src/onnx/load.js";
import { withSession } from "../src/runtime/session.js";
import { FULL_CASES, type FullCase, type Hub, keysOf, repeatedData, runPeer } from "./full-size.js";
import type { Section } from "./section.js";
import { benchFolder, runCommand, runStudy } from "./suite.js";

// How long searches of the full-size models take, as ratios to the peers and to plain inference in the same run.

const CASES = FULL_CASES.filter(({ name }) => ["minilm", "distilbert", "resnet18", "resnet50"].includes(name));

/** The four-point grid that the peer `quark-grid` searches. */
const QUARK_GRID = {
  search_algo: "Grid",
  search_space: {
    activation: ["UInt8Spec"],
    weight: ["Int8Spec"],
    activation_params: { only_if: "activation", symmetric: [false], calibration_method: ["MinMax", "Percentile"] },
    weight_params: { only_if: "weight", symmetric: [true], quant_granularity: ["Tensor", "Channel"] },
  },
};

const ratio = (ours: number, theirs: number, digits = 1): string =>
  `${(ours / theirs).toFixed(2)} (${ours.toFixed(digits)} ÷ ${theirs.toFixed(digits)})`;

/** One thread's seconds for the float model on the calibration data. */
async function floatPass(hub: Hub, each: FullCase, batchSize: number): Promise<number> {
  const { model_input, calib_data, preprocess } = keysOf(hub, each);
  const { inputs } = loadModel(model_input).model.graph;
  const packed = await packData(calib_data, { inputs, directory: benchFolder(), role: "calib_data" });
  const data = openData(packed.path, { inputs, preprocess, batchSize });
  return withSession(model_input, {}, async (session) => {
    const started = performance.now();
    for (let index = 0; index < data.batchCount; index++) await session.run(data.batch(index).feeds);
    return (performance.now() - started) / 1000;
  }).finally(() => data.close());
}

/** The seconds that GPTQ on all the calibration data adds to `quantize`, which runs on one thread. */
async function gptqSeconds(hub: Hub, each: FullCase): Promise<number> {
  const { model_input, calib_data, preprocess } = keysOf(hub, each);
  const secondsWith = async (more: object): Promise<number> => {
    const [recipe, output] = ["recipe.json", "model.onnx"].map((name) => join(benchFolder(), name));
    writeFileSync(recipe, JSON.stringify({ params: { kernel: "dynamic", ...more }, preprocess }));
    return (await runCommand(["quantize", model_input, "--calib", calib_data, "--params", recipe, "-o", output]))
      .seconds;
  };
  const gptq = { algorithms: "gptq", gptq_params: { sequential: false, data_size: 256 } };
  return (await secondsWith(gptq)) - (await secondsWith({}));
}

export async function paceBench(hub: Hub): Promise<Section[]> {
  const rows: Section["rows"] = [["target", 2, 0.5, 0.25, 1, 3]];
  for (const each of CASES) {
    const oneLiner = await runPeer(hub, each, each.peers[0]);
    const ours = await runStudy(keysOf(hub, each));
    const quark = await runPeer(hub, each, "quark-grid");
    const grid = await runStudy({ ...keysOf(hub, each), ...QUARK_GRID });
    rows.push([
      each.name,
      ratio(ours.firstModelSeconds, oneLiner.seconds),
      ratio(ours.seconds, quark.seconds, 0),
      ratio(grid.seconds, quark.seconds, 0),
      ratio(grid.peakMegabytes, quark.peakMegabytes, 0),
      ratio(await gptqSeconds(hub, each), await floatPass(hub, each, ours.summary.study.batch_size)),
    ]);
  }
  const method =
    "Whole processes with cold caches, each run once, in turns; seconds or MB are in brackets. The one-liner is " +
    "`ort-dynamic`, or `ort-static` for the ResNets. Quark is its Auto Search Pro on a four-point grid. GPTQ has " +
    "`sequential: false`; it and the float pass run on one thread, over all the calibration data.";
  const columns = [
    "case",
    "first model ÷ one-liner",
    "default search ÷ Quark",
    "Quark's grid ÷ Quark",
    "its memory ÷ Quark's",
    "GPTQ ÷ float pass",
  ];
  return [{ title: "Time against the peers", method, columns, rows }];
}

const CALIBRATIONS = {
  activation_params: {
    calibration_method: ["MinMax", "Percentile", "MinMSE", "Entropy", "IFMR"],
    symmetric: [false, true],
  },
  weight_params: { quant_granularity: ["Tensor", "Channel"], reduce_range: ["pairs", true] },
};

export async function racingBench(hub: Hub): Promise<Section[]> {
  const rows: Section["rows"] = [["target", 0.5, 0.2, 3, 1]];
  for (const each of CASES.filter(({ name }) => ["minilm", "resnet18"].includes(name))) {
    const keys = keysOf(hub, each);
    const search = { ...keys, search_space: CALIBRATIONS, search_metric: "sqnr", n_trials: 20 };
    const [pruned, whole] = [await runStudy(search), await runStudy({ ...search, pruning: false })];
    const loss = Number(whole.summary.best?.value) - Number(pruned.summary.best?.value);
    const [once, tenfold] = [await runStudy(keys), await runStudy({ ...keys, eval_data: repeatedData(hub, each, 10) })];
    const growth = [ratio(tenfold.seconds, once.seconds, 0), ratio(tenfold.peakMegabytes, once.peakMegabytes, 0)];
    rows.push([each.name, ratio(pruned.seconds, whole.seconds, 0), loss.toFixed(2), ...growth]);
  }
  const method =
    "Pruning is measured on 20 trials of TPE over calibrators and weight scales, ranked by SQNR. The last two columns " +
    "are the default search with its evaluation data repeated ten times, against once. Only the two smaller models are run.";
  const columns = ["case", "pruning ÷ none", "winner's loss, dB", "10 × data: time", "10 × data: memory"];
  return [{ title: "Pruning, and more data", method, columns, rows }];
}
