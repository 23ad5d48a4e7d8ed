import { InputError } from "../common/errors.js";
import { openStoreReadOnly } from "../store/sqlite.js";
import type { BuildRequest } from "./build.js";
import type { Config } from "./config/config.js";
import { sourceFromStudy } from "./config/settings.js";
import { locateStudy } from "./results/files.js";
import { readNote } from "./results/notes.js";

type BuildKey = "model_input" | "calib_data" | "preprocess" | "image" | "seed" | "runtime";

/** What it takes to build the model of one trial of the study at `path` again. */
export function requestForTrial(path: string, number: number, output: string): BuildRequest {
  const store = openStoreReadOnly(locateStudy(path).database);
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
