import { existsSync, realpathSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import type { Config } from "../config/config.js";
import { locateStudy } from "../config/output-files.js";
import { type Recipe, writeModel } from "../config/recipe.js";
import { idleParameters } from "../config/space-checks.js";
import type { DataSource } from "../data/pack.js";
import { Reporter, type RunOptions } from "../execution/events.js";
import { Workspace } from "../execution/local/workspace.js";
import { openStorageReadOnly } from "../optimizer/storage/sqlite.js";
import type { Coverage } from "../quantization/planning/coverage.js";
import { readNote } from "../search/results/notes.js";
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
  /** How a message names a key. */
  place(key: string): string;
}

export interface QuantizeResult {
  output: string;
  scales?: string;
  size_bytes: number;
  float_size_bytes: number;
  /** Null if the recipe is the float model itself. */
  coverage: Coverage | null;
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
  // A list of numbers stays on one line.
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
    const { image, batch_size, seed = 0, runtime = "cpu" } = recipe;
    const preprocess = recipe.preprocess ?? undefined;
    // A recipe keeps `image` for whichever data it is later used with.
    const ingredients = { ...request, image, imageIsOptional: true, preprocess, batch_size, seed, runtime };
    const gathered = await loadStudyInputs(ingredients, workspace.scratch, reporter, signal);
    const differs = (then: string | undefined, now: string | undefined): boolean =>
      Boolean(then && now && then !== now);
    if (differs(recipe.model_hash, gathered.modelHash)) reporter.warn("The recipe was found for another model.");
    else if (differs(recipe.calib_hash, gathered.calibration?.hash)) {
      reporter.warn("The recipe was found with other calibration data, so the model will differ from the study's.");
    }
    // A study's recipe may hold parameters that only its other trials used.
    if (!recipe.model_hash) for (const warning of idleParameters(recipe.params ?? {})) reporter.warn(warning);
    const step = (name: string, done: number, total: number): void =>
      reporter.emit({ type: "step", number: 0, step: name, done, total });
    const task = scales ? "buildWithScales" : "build";
    const model = await workspace.pool.run(gathered.studyInputs, task, recipe.params, { signal, onProgress: step });
    for (const warning of [...model.warnings, ...(model.coverage ? coverageCautions(model.coverage) : [])]) {
      reporter.warn(warning);
    }
    makeFolder(dirname(output));
    if (scales && "scales" in model) writeScales(scales, model.scales);
    return {
      output,
      scales,
      size_bytes: writeModel(output, model.bytes, recipe.params),
      float_size_bytes: gathered.modelBytes,
      coverage: model.coverage ?? null,
      warnings: reporter.warnings,
    };
  } catch (error) {
    throw explainDiskError(error, output, "Choose another place.");
  } finally {
    await workspace.close();
  }
}

type BuildKey = "model_input" | "calib_data" | "preprocess" | "image" | "seed" | "runtime";

/** What it takes to build the model of one trial of the study at `path` again. */
export function requestForTrial(path: string, number: number, output: string): BuildRequest {
  const store = openStorageReadOnly(locateStudy(path).database);
  const trials = store.trials();
  const trial = trials.find((each) => each.number === number);
  const known = trials.length > 0 ? `Its trials are 0 to ${trials.length - 1}.` : "It has none yet.";
  if (!trial) throw new InputError(`${path} has no trial ${number}. ${known}`);
  const source = sourceFromStudy(path, ["calib_data"]);
  const { model_input, calib_data, preprocess, image, seed, runtime } = source.keys as Pick<Config, BuildKey>;
  const identity = readNote(store, "identity") ?? {};
  const [model_hash, calib_hash] = ["the model", "the calibration data"].map((name) => JSON.parse(identity[name]));
  const batch_size = readNote(store, "setup")?.batch_size;
  const recipe = { params: trial.params, preprocess, image, batch_size, seed, runtime, model_hash, calib_hash };
  return { model_input, calib_data, recipe, output, place: (key) => source.place([key]) };
}
