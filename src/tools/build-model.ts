import { existsSync, realpathSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import type { Config } from "../config/config.js";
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
import { loadStudyInputs } from "../search/setup/study-inputs.js";
import { explainDiskError, InputError } from "../util/errors.js";
import { makeFolder, writeAtomically } from "../util/files.js";

export interface BuildRequest {
  model_input: string;
  calib_data?: DataSource;
  recipe: Recipe;
  output: string;
  /** Where to write the table of scales and zero points. */
  scales?: string;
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

function checkOutput(output: string, { model_input, calib_data }: BuildRequest): void {
  if (!existsSync(output)) return;
  if (statSync(output).isDirectory()) throw new InputError(`${output} is a folder. Give the name of a file to write.`);
  for (const [what, input] of Object.entries({ "float model": model_input, "calibration data": calib_data })) {
    if (typeof input === "string" && existsSync(input) && realpathSync(output) === realpathSync(input)) {
      throw new InputError(`${output} is the ${what} itself. Write the result to another file.`);
    }
  }
}

function writeScales(path: string, table: unknown): void {
  // Keep each list of numbers on one line.
  const text = JSON.stringify(table, null, 2).replace(/\[\n[-+.,\de\s]*\]/g, (list) => list.replace(/\s/g, ""));
  try {
    makeFolder(dirname(path));
    writeAtomically(path, `${text}\n`);
  } catch (error) {
    throw explainDiskError(error, path, "Choose another place.");
  }
}

/** Quantizes one model by one recipe, through the same pipeline as a trial. */
export async function buildModel(request: BuildRequest, { signal, onProgress }: RunOptions): Promise<QuantizeResult> {
  const { recipe } = request;
  const output = resolve(request.output);
  const scales = request.scales && resolve(request.scales);
  checkOutput(output, request);
  if (scales) checkOutput(scales, request);
  if (scales === output) throw new InputError(`${output} can't hold both the model and its scales. Name two files.`);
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
    const differs = (then: string | undefined, now: string | undefined): boolean =>
      Boolean(then && now && then !== now);
    if (differs(recipe.model_hash, loaded.modelHash)) reporter.warn("The recipe was found for another model.");
    else if (differs(recipe.calib_hash, loaded.calibration?.hash)) {
      reporter.warn("The recipe was found with other calibration data, so the model will differ from the study's.");
    }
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
    throw explainDiskError(error, output, "Choose another place.");
  } finally {
    await workspace.close();
  }
}

type BuildKey = "model_input" | "calib_data" | "preprocess" | "image" | "columns" | "classes" | "seed" | "runtime";

/** Returns the request that rebuilds the model of one trial of the study at `path`. */
export function requestForTrial(path: string, number: number, output: string): BuildRequest {
  const store = openStorageReadOnly(locateStudy(path).database);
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
  return { model_input, calib_data, recipe, output, place: (key) => source.place([key]) };
}
