import { join } from "node:path";
import * as z from "zod";
import { type Config, resolveConfig } from "../config/config.js";
import { sourceFromCode } from "../config/config-source.js";
import { type StudyKeys, studySchema } from "../config/keys.js";
import { FILES } from "../config/output-files.js";
import { DEFAULT_RECIPE, parseRecipe, readRecipe } from "../config/recipe.js";
import type { RunOptions } from "../execution/events.js";
import type { paramsSchema } from "../quantization/config/params.js";
import { writeReport } from "../report/report.js";
import { type Summary, summarize } from "../search/results/summary.js";
import { runSearch } from "../search/run-search.js";
import { buildModel, type QuantizeResult } from "../tools/build-model.js";
import { Cancelled, InputError } from "../util/errors.js";
import { writeAtomically } from "../util/files.js";
import { isObject } from "../util/json.js";
import { firstProblem, knownKeys } from "../util/validation.js";

/** The options of {@link search}: a study file's keys, with paths relative to the working directory. */
export type SearchOptions = StudyKeys & { model_input: string } & RunOptions;

/** Thrown when no trial of a search succeeded. */
class SearchFailed extends Error {
  override readonly name = "SearchFailed";
}

/** Runs a study, then writes its summary and report. */
export function searchAndReport(config: Config, options: RunOptions): Promise<Summary> {
  return runSearch(config, options, (store, location) => {
    if (config.plot_results) writeReport(store, location);
    const path = join(location.folder, FILES.summary);
    const found = summarize(store, location);
    const summary = { ...found, files: { ...found.files, summary: path } };
    writeAtomically(path, `${JSON.stringify(summary, null, 2)}\n`);
    if (summary.best || summary.stop_reason === "interrupted") return summary;
    const first = store.trials().find(({ state }) => state === "failed");
    throw new SearchFailed(
      `All ${summary.trials.failed} trials failed. The first, trial ${first?.number}: ${first?.error}`,
    );
  });
}

/**
 * Searches for the best way to quantize a model, or resumes the study in `output_dir`. Once trials have begun, aborting
 * `signal` resolves with the best so far and `stop_reason: "interrupted"`. Before that, it rejects with its reason.
 *
 * @returns The content of `summary.json`, which is written to `output_dir` with the best model and its recipe.
 * @throws {@link InputError} for invalid input, or an error named `SearchFailed` if every trial fails.
 * @example
 * const summary = await search({ model_input: "model.onnx", calib_data: "calib.npz", n_trials: 10 });
 * console.log(summary.best?.value, summary.files.model);
 */
export async function search(options: SearchOptions): Promise<Summary> {
  if (!isObject(options)) throw new InputError("search takes an object, such as {model_input, calib_data}.");
  const { signal, onProgress, ...keys } = options;
  const config = resolveConfig([sourceFromCode(keys)]);
  return withCancellation({ signal, onProgress }, (run) => searchAndReport(config, run));
}

const { calib_data, preprocess, image, columns, classes, batch_size, seed, runtime } = studySchema.shape;

const optionsSchema = knownKeys({
  model_input: z.string("expected the path of the float model"),
  output: z.string("expected the path to write the model to"),
  params: z.unknown().optional(),
  ...{ calib_data, preprocess, image, columns, classes, batch_size, seed, runtime },
});

/**
 * The options of {@link quantize}. `model_input` is the float model's path, and `output` the path to write to.
 * `calib_data`, `preprocess`, `image`, `columns`, `classes`, `batch_size`, `seed` and `runtime` are as in a study file.
 */
export interface QuantizeOptions extends Omit<z.input<typeof optionsSchema>, "params">, RunOptions {
  /**
   * One trial's parameters, or the path or content of a recipe (`best_params.json`), whose settings the other options
   * override. Default: uint8 activations and per-channel int8 weights.
   */
  params?: z.input<typeof paramsSchema> | Record<string, unknown> | string | null;
}

/**
 * Quantizes a model with one set of parameters, without searching, and writes it to `output`.
 *
 * @throws {@link InputError} if an option, the model or the data is invalid.
 * @example
 * const { size_bytes } = await quantize({ model_input: "model.onnx", calib_data: "calib.npz", output: "int8.onnx" });
 */
export async function quantize(options: QuantizeOptions): Promise<QuantizeResult> {
  if (!isObject(options)) throw new InputError("quantize takes an object, such as {model_input, calib_data, output}.");
  const { signal, onProgress, ...keys } = options;
  const parsed = optionsSchema.safeParse(keys);
  if (!parsed.success) {
    const { path, message } = firstProblem(parsed.error);
    throw new InputError(`${path.join(".")}: ${message}`);
  }
  const { model_input, output, calib_data, params = DEFAULT_RECIPE, ...overrides } = parsed.data;
  const base = typeof params === "string" ? readRecipe(params) : parseRecipe(params ?? { params }, () => "params");
  const recipe = {
    ...base,
    ...Object.fromEntries(Object.entries(overrides).filter(([, value]) => value !== undefined)),
  };
  const request = { model_input, output, calib_data, recipe, inputs: { "the recipe": params }, place: String };
  return withCancellation({ signal, onProgress }, (run) => buildModel(request, run));
}

/**
 * Runs `work`, and throws the signal's reason if it is cancelled, as Node's own APIs do. An error from `onProgress`
 * stops the work cleanly and is rethrown here, because some events fire where no caller could catch it.
 */
async function withCancellation<Result>(
  { signal, onProgress }: RunOptions,
  work: (options: RunOptions) => Promise<Result>,
): Promise<Result> {
  if (signal != null && !(signal instanceof AbortSignal)) throw new InputError("signal: expected an AbortSignal.");
  if (onProgress != null && typeof onProgress !== "function") throw new InputError("onProgress: expected a function.");
  signal?.throwIfAborted();
  const listenerFailed = new AbortController();
  const either = AbortSignal.any([listenerFailed.signal, ...(signal ? [signal] : [])]);
  const listen: RunOptions["onProgress"] = (event) => {
    try {
      onProgress?.(event);
    } catch (error) {
      listenerFailed.abort(error);
    }
  };
  try {
    const result = await work({ signal: either, onProgress: listen });
    listenerFailed.signal.throwIfAborted();
    return result;
  } catch (error) {
    throw error instanceof Cancelled && either.aborted ? either.reason : error;
  }
}
