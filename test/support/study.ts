import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type SearchOptions, search } from "../../src/api/library.js";
import { openStorageReadOnly } from "../../src/optimizer/storage/sqlite.js";
import { listTrials } from "../../src/search/results/trials.js";
import { hashBytes } from "../../src/util/hash.js";
import { classifier, save, saveSamples } from "./classifier.js";
import { randomTensor } from "./models.js";
import { writeNpz } from "./npy.js";
import { scratchFolder } from "./scratch.js";

/** Six configurations that give six different models. The wider the weights, the better and the larger. */
export const SIX = {
  activation: [null],
  weight: ["Int4Spec", "Int8Spec", "Int16Spec"],
  weight_params: { quant_granularity: ["Tensor", "Channel"] },
};

export const ENDLESS = {
  activation: ["UInt8Spec"],
  activation_params: { calibration_method: ["Percentile"], percentile: { type: "float", low: 97, high: 100 } },
  weight: ["UInt8Spec", "Int4Spec"],
};

export const EVALUATION = randomTensor([64, 3, 6, 6], "evaluation");

/** A folder of its own with the small classifier and its data, and the keys of a quick study of them. */
export function tinyStudy(overrides: Partial<SearchOptions> = {}) {
  const folder = scratchFolder();
  const out = join(folder, "output");
  const keys = {
    model_input: save(folder, "float.onnx", classifier()),
    calib_data: saveSamples(folder),
    eval_data: writeNpz(join(folder, "eval.npz"), { x: EVALUATION }),
    search_space: SIX,
    batch_size: 8,
    n_jobs: 1,
    plot_results: false,
    output_dir: out,
    ...overrides,
  };
  const write = (name: string, content: string) => {
    writeFileSync(join(folder, name), content);
    return join(folder, name);
  };
  const trials = () => listTrials(openStorageReadOnly(join(out, "auto_search.db")));
  return {
    folder,
    out,
    keys,
    write,
    trials,
    run: (more: Partial<SearchOptions> = {}) => search({ ...keys, ...more } as SearchOptions),
    /** Writes the study file, and returns its path. */
    file: (more: object = {}) => write("study.json", JSON.stringify({ ...keys, ...more }, null, 2)),
    /** What must not depend on timing. */
    history: () => trials().map(({ number, stage, state, params, value }) => ({ number, stage, state, params, value })),
    bestHash: () => hashOf(join(out, "best_model.onnx")),
  };
}

export const hashOf = (path: string) => hashBytes(readFileSync(path));

/** An evaluator module that scores a model by its size. Before that it runs `script`, where the float model is call 0. */
export function countingEvaluator(script = "") {
  return `import { appendFileSync, existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
const beside = (name) => new URL(name, import.meta.url);
const forever = () => new Promise(() => setInterval(() => {}, 1000));
export default async ({ modelPath }) => {
  appendFileSync(beside("calls"), ".");
  const call = statSync(beside("calls")).size - 1;
  const { size } = statSync(modelPath);
  ${script}
  return size;
};`;
}

/** A zombie counts as gone: in a container, nothing may be there to reap it. */
export function isRunning(pid: number) {
  try {
    process.kill(pid, 0);
    return process.platform !== "linux" || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}
