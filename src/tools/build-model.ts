import { existsSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import type { Config } from "../config/config.js";
import { evaluatorOf } from "../config/config.js";
import type { ParsedKeys } from "../config/keys.js";
import { locateStudy } from "../config/output-files.js";
import { type Recipe, writeModel } from "../config/recipe.js";
import { unusedParameters } from "../config/space-checks.js";
import type { DataSource } from "../data/pack.js";
import { Reporter, type RunOptions } from "../execution/events.js";
import { Workspace } from "../execution/local/pool.js";
import { openStorageReadOnly } from "../optimizer/storage/sqlite.js";
import type { Coverage } from "../quantization/planning/coverage.js";
import { builtParams, readNote } from "../search/results/notes.js";
import { sourceFromStudy } from "../search/results/stored-settings.js";
import { coverageCautions } from "../search/results/summary.js";
import { databaseFiles, evaluatorFiles } from "../search/setup/own-files.js";
import type { LoadedInputs } from "../search/setup/study-inputs.js";
import { loadStudyInputs } from "../search/setup/study-inputs.js";
import { explainMachineFault, InputError } from "../util/errors.js";
import { makeFolder, writeAtomically } from "../util/files.js";
import type { Inputs, Signature } from "../util/user-files.js";
import { isForeign, isJsonWith, isWithin, realPath, refuseToReplace } from "../util/user-files.js";

export interface BuildRequest {
  model_input: string;
  calib_data?: DataSource;
  recipe: Recipe;
  output: string;
  /** Where to write the table of scales and zero points. */
  scales?: string;
  /** Other files that the command reads, which it must not write over. */
  inputs?: Inputs;
  /** The study whose trial is rebuilt. Its model and data must then be unchanged. */
  study?: string;
  /** Returns the name that error messages use for a key, such as its flag. */
  place(key: string): string;
}

/**
 * What `quantize` wrote, and how much of the model it quantized.
 *
 * @example
 * const result = await quantize({ model_input: "model.onnx", calib_data: "calib.npz", output: "model.int8.onnx" });
 * console.log(`${result.output} is ${result.float_size_bytes / result.size_bytes} times smaller`);
 */
export interface QuantizeResult {
  /** The absolute path of the model that was written. */
  output: string;
  /** The absolute path of the table of scales and zero points. Only the command line's `--scales` writes one. */
  scales?: string;
  /** The size of the model that was written, in bytes. */
  size_bytes: number;
  /** The size of the float model, in bytes. */
  float_size_bytes: number;
  /** Each layer's precision, and what stayed float. Null if the recipe stands for the float model itself. */
  coverage: Coverage | null;
  /** Problems that did not stop the build, such as a recipe that was found for another model. */
  warnings: string[];
}

const ANOTHER_FILE = "Write the result to another file.";

/** Checks the files that the request would write, and returns their paths. */
function checkOutputs({ model_input, calib_data, recipe, output, scales, inputs }: BuildRequest): string[] {
  const modelFiles = [resolve(output), ...(recipe.params?.use_external_data_format ? [`${resolve(output)}.data`] : [])];
  const outputs = [...modelFiles, ...(scales ? [resolve(scales)] : [])];
  for (const path of outputs) {
    if (existsSync(path) && statSync(path).isDirectory()) {
      throw new InputError(`${path} is a folder. Give the name of a file to write.`);
    }
    // An earlier result may lie among the data, and may be written again.
    const isResult: Signature = modelFiles.includes(path)
      ? () => /\.onnx(\.data)?$/i.test(path)
      : isJsonWith("activations", "weights");
    if (typeof calib_data === "string" && isWithin(calib_data, dirname(path)) && isForeign(path, isResult)) {
      throw new InputError(`${path} is a file of the calibration data's folder. ${ANOTHER_FILE}`);
    }
  }
  const classes = typeof recipe.classes === "string" ? recipe.classes : undefined;
  refuseToReplace(
    outputs,
    { "the list of classes": classes, "the float model": model_input, "the calibration data": calib_data, ...inputs },
    ANOTHER_FILE,
  );
  if (scales && modelFiles.some((path) => realPath(path) === realPath(scales))) {
    throw new InputError(`${resolve(scales)} can't hold both the model and its scales. Name two files.`);
  }
  return outputs;
}

/** Warns if the model or the data is not what the recipe was found with. For a study's trial, refuses. */
function checkOrigin(request: BuildRequest, loaded: LoadedInputs, reporter: Reporter): void {
  const { recipe, study, model_input, calib_data } = request;
  const differs = (then: string | undefined, now: string | undefined): boolean => Boolean(then && now && then !== now);
  const otherModel = differs(recipe.model_hash, loaded.modelHash);
  if (!otherModel && !differs(recipe.calib_hash, loaded.calibration?.hash)) return;
  if (study) {
    const what = otherModel ? `the model (${model_input})` : `the calibration data (${calib_data})`;
    throw new InputError(
      `${study} holds a study whose trials can't be rebuilt, because ${what} changed since it began. Put the ` +
        "earlier one back, or apply a recipe to the new one with `quantsearch quantize --params`.",
    );
  }
  reporter.warn(
    otherModel
      ? "The recipe was found for another model."
      : "The recipe was found with other calibration data, so the model will differ from the study's.",
  );
}

function writeScales(path: string, table: unknown): void {
  // Keep each list of numbers on one line.
  const text = JSON.stringify(table, null, 2).replace(/\[\n[-+.,\de\s]*\]/g, (list) => list.replace(/\s/g, ""));
  try {
    makeFolder(dirname(path));
    writeAtomically(path, `${text}\n`);
  } catch (error) {
    throw explainMachineFault(error, path, "Choose another place.");
  }
}

/** Quantizes one model by one recipe, through the same pipeline as a trial. */
export async function buildModel(request: BuildRequest, { signal, onProgress }: RunOptions): Promise<QuantizeResult> {
  const { recipe } = request;
  const output = resolve(request.output);
  const scales = request.scales && resolve(request.scales);
  const outputs = checkOutputs(request);
  const reporter = new Reporter(onProgress);
  const workspace = new Workspace({ jobs: 1 });
  try {
    const { image, columns, classes, batch_size, seed = 0, runtime = "cpu" } = recipe;
    const preprocess = recipe.preprocess ?? undefined;
    // The recipe's `image` settings are optional, because it may be used with data that is not images.
    const settings = {
      ...request,
      image,
      columns,
      classes,
      imageIsOptional: true,
      preprocess,
      batch_size,
      seed,
      runtime,
    };
    const loaded = await loadStudyInputs(
      { ...settings, calibratesOnly: true, storedHashes: recipe.calib_hash ? [recipe.calib_hash] : [] },
      workspace.scratch,
      reporter,
      signal,
    );
    refuseToReplace(outputs, { "the float model's external data": loaded.dataFiles }, ANOTHER_FILE);
    checkOrigin(request, loaded, reporter);
    // Warn of unused parameters only in a user's own recipe: a study's may hold some that only its other trials used.
    if (!recipe.model_hash) for (const warning of unusedParameters(recipe.params ?? {})) reporter.warn(warning);
    const step = (name: string, done: number, total: number): void =>
      reporter.emit({ type: "step", number: 0, step: name, done, total });
    const task = scales ? "buildWithScales" : "build";
    const model = await workspace.pool.run(loaded.studyInputs, task, recipe.params, { signal, onProgress: step });
    for (const warning of [...model.warnings, ...(model.coverage ? coverageCautions(model.coverage) : [])]) {
      reporter.warn(warning);
    }
    makeFolder(dirname(output));
    if (scales && "scales" in model) writeScales(scales, model.scales);
    return {
      output,
      scales,
      size_bytes: writeModel(output, model.bytes, recipe.params),
      float_size_bytes: loaded.modelBytes,
      coverage: model.coverage ?? null,
      warnings: reporter.warnings,
    };
  } catch (error) {
    throw explainMachineFault(error, output, "Choose another place.");
  } finally {
    await workspace.close();
  }
}

type BuildKey = "model_input" | "calib_data" | "preprocess" | "image" | "columns" | "classes" | "seed" | "runtime";

/** Returns the request that rebuilds the model of one trial of the study at `path`. */
export function requestForTrial(path: string, number: number, output: string): BuildRequest {
  const { database } = locateStudy(path);
  const store = openStorageReadOnly(database);
  const trials = store.trials();
  const trial = trials.find((each) => each.number === number);
  const known = trials.length > 0 ? `Its trials are 0 to ${trials.length - 1}.` : "It has none yet.";
  if (!trial) throw new InputError(`${path} has no trial ${number}. ${known}`);
  const source = sourceFromStudy(path, ["calib_data"]);
  const { model_input, calib_data, preprocess, image, columns, classes, seed, runtime } = source.keys as Pick<
    Config,
    BuildKey
  >;
  const identity = readNote(store, "identity") ?? {};
  const [model_hash, calib_hash] = ["the model", "the calibration data"].map((name) => JSON.parse(identity[name]));
  const batch_size = readNote(store, "setup")?.batch_size;
  const recipe = {
    params: builtParams(trial),
    preprocess,
    image,
    columns,
    classes,
    batch_size,
    seed,
    runtime,
    model_hash,
    calib_hash,
  };
  const { eval_data, search_evaluator, warm_start } = source.keys as ParsedKeys;
  const inputs = {
    "the study's database": databaseFiles(database),
    "the evaluation data": eval_data,
    "the evaluator": evaluatorFiles(evaluatorOf(search_evaluator, source.folder)),
    "the warm start": warm_start,
  };
  return { model_input, calib_data, recipe, output, inputs, study: path, place: (key) => source.place([key]) };
}
