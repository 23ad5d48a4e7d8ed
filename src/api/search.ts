import { join } from "node:path";
import { type Config, resolveConfig } from "../config/config.js";
import { sourceFromCode } from "../config/config-source.js";
import type { StudyKeys } from "../config/keys.js";
import { FILES } from "../config/output-files.js";
import type { RunOptions } from "../execution/events.js";
import { writeReport } from "../report/report.js";
import { type Summary, summarize } from "../search/results/summary.js";
import { runSearch } from "../search/run-search.js";
import { InputError } from "../util/errors.js";
import { writeAtomically } from "../util/files.js";
import { isObject } from "../util/json.js";
import { withCancellation } from "./abort.js";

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
