import { statSync } from "node:fs";
import { openData } from "../src/data/open.js";
import { packData } from "../src/data/pack.js";
import { timeAgainst } from "../src/evaluation/latency.js";
import { loadModel } from "../src/onnx/load.js";
import { withSession } from "../src/runtime/session.js";
import type { BestModel, Summary } from "../src/search/results/summary.js";
import { UNCONTROLLED } from "../src/util/control.js";
import { mean } from "../src/util/math.js";
import type { Section } from "./section.js";
import { benchFolder, type Case, runStudy, suiteCases, trialsIn } from "./suite.js";

const TRIALS = 30;
const TIMING_MS = 2000;

interface Found {
  summary: Summary;
  best: BestModel;
  sqnr: number;
  seconds: number;
  /** Samples scored, over all trials. */
  work: number;
}

async function searchCase({ keys }: Case, pruning: boolean): Promise<Found> {
  const study = { ...keys, search_space: "INT8_SEARCH", search_metric: "sqnr", n_trials: TRIALS, n_jobs: 2, pruning };
  const { summary, seconds, folder } = await runStudy(study);
  const work = (await trialsIn(folder)).reduce((sum, { samples }) => sum + (samples ?? 0), 0);
  const best = summary.best as BestModel;
  return { summary, best, sqnr: best.value as number, seconds, work };
}

async function latencyRatio({ keys }: Case, path: string): Promise<number> {
  const { inputs } = loadModel(keys.model_input).model.graph;
  const packed = await packData(keys.eval_data, { inputs, directory: benchFolder(), role: "eval_data" });
  const data = openData(packed.path, { inputs, preprocess: keys.preprocess, batchSize: keys.batch_size });
  const { feeds } = data.batch(0);
  data.close();
  const { ratio } = await withSession(keys.model_input, {}, (float) =>
    withSession(path, {}, (best) => timeAgainst(float, best, feeds, TIMING_MS, UNCONTROLLED)),
  );
  return ratio;
}

/** The winner's accuracy, and the float model's. */
async function accuracies({ keys, evaluator }: Case, { summary, best }: Found): Promise<number[]> {
  if (!evaluator) return [best.metrics.accuracy, summary.float.metrics.accuracy];
  const scoring = { search_evaluator: evaluator, direction: "maximize", first_trials: [best.params], n_trials: 1 };
  const scored = (await runStudy({ ...keys, ...scoring })).summary;
  return [scored.best?.value as number, scored.float.value as number];
}

async function againstPeer(cases: Case[], results: Found[]): Promise<Section> {
  const rows: Section["rows"] = [];
  for (const [at, each] of cases.entries()) {
    const [{ name, peer }, found] = [each, results[at]];
    const path = found.summary.files.model as string;
    const [accuracy, floatAccuracy] = await accuracies(each, found);
    rows.push([
      name,
      `${found.sqnr.toFixed(1)} (${peer.sqnr.toFixed(1)})`,
      `${accuracy.toFixed(3)} (${peer.accuracy.toFixed(3)})`,
      floatAccuracy.toFixed(3),
      (statSync(path).size / peer.bytes).toFixed(2),
      `${(await latencyRatio(each, path)).toFixed(2)} (${peer.latencyRatio.toFixed(2)})`,
      found.seconds.toFixed(0),
    ]);
  }
  const lead = mean(results.map(({ sqnr }, at) => sqnr - cases[at].peer.sqnr));
  return {
    title: "INT8_SEARCH against ONNX Neural Compressor",
    method:
      `\`INT8_SEARCH\`, ${TRIALS} trials, 2 jobs, ranked by SQNR on the evaluation data. Ours are measured. In brackets ` +
      "is the best of a six-point grid in ONNX Neural Compressor 1.0, recorded elsewhere on 2 AVX2 cores without " +
      "VNNI. Latency is one batch on one thread, in turns with the float model; it differs between CPUs.",
    columns: ["case", "SQNR, dB", "accuracy", "float accuracy", "size ÷ peer's", "latency ÷ float", "search, s"],
    rows,
    notes: [`Mean lead in SQNR: ${lead.toFixed(1)} dB.`],
  };
}

function pruningSection(cases: Case[], pruned: Found[], whole: Found[]): Section {
  const shares = pruned.map(({ work }, at) => work / whole[at].work);
  return {
    title: "Pruning",
    method: "The same searches with pruning on and off. Work is the number of samples scored, over all trials.",
    columns: ["case", "best SQNR, pruning on", "off", "work, on ÷ off", "seconds, on", "off"],
    rows: cases.map(({ name }, at) => [
      name,
      ...[pruned[at].sqnr, whole[at].sqnr, shares[at]].map((figure) => figure.toFixed(2)),
      ...[pruned[at].seconds, whole[at].seconds].map((figure) => figure.toFixed(0)),
    ]),
    notes: [`Mean share of the work: ${mean(shares).toFixed(2)}.`],
  };
}

export async function int8Bench(sharedFolder: string): Promise<Section[]> {
  const cases = suiteCases(sharedFolder);
  const [pruned, whole]: Found[][] = [[], []];
  for (const each of cases) {
    pruned.push(await searchCase(each, true));
    whole.push(await searchCase(each, false));
  }
  return [await againstPeer(cases, pruned), pruningSection(cases, pruned, whole)];
}
