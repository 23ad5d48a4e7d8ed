// Tells the files that a study wrote to its output folder from the user's, which may have the same names.

import { readdirSync, readFileSync, rmSync } from "node:fs";
import { join, resolve } from "node:path";
import type { Config, StorageSettings } from "../../config/config.js";
import { FILES, MODEL_DATA } from "../../config/output-files.js";
import type { Evaluator } from "../../evaluation/evaluators/evaluator.js";
import type { Storage, StorageReader } from "../../optimizer/storage/storage.js";
import { hashBytes } from "../../util/hash.js";
import { type Inputs, isJsonWith, isOwnPage, isTaken, refuseToReplace, type Signature } from "../../util/user-files.js";
import { builtParams, detailsOf, readNote, writeNote } from "../results/notes.js";

/** The database, after the files that SQLite keeps beside it. */
export const databaseFiles = (name: string): string[] => ["-wal", "-shm", ""].map((suffix) => name + suffix);

export const RESULT_FILES = [...Object.values(FILES), MODEL_DATA];

export function evaluatorFiles(evaluator: Evaluator | undefined): string[] {
  if (!evaluator || typeof evaluator === "function") return [];
  return "module" in evaluator ? [evaluator.module] : evaluator.command.map((word) => resolve(evaluator.folder, word));
}

/** The files that a study's keys name. */
export function inputsOf(config: Config): Inputs {
  return {
    "the float model": config.model_input,
    "the calibration data": config.calib_data,
    "the evaluation data": config.eval_data,
    "the evaluator": evaluatorFiles(config.search_evaluator),
    "the list of classes": typeof config.classes === "string" ? config.classes : undefined,
    "the warm start": config.warm_start,
    "the study file": config.studyFiles,
    "the search space": config.spaceFile,
  };
}

export function protectInputs({ output_dir, study_storage_db: database }: StorageSettings, inputs: Inputs): void {
  const names = [...RESULT_FILES, ...databaseFiles(database), `${database}.lock`, `${database}.owner`];
  const advice = "The search would replace it. Move it, or choose another output_dir (--out).";
  refuseToReplace(
    names.map((name) => join(output_dir, name)),
    inputs,
    advice,
  );
}

const SAVED_FILES = [FILES.model, MODEL_DATA, FILES.params];

/**
 * Calls `save`, which writes the best model and its recipe to `folder`, and stores the hashes of those files.
 * `modelHash` is the hash of the model as one file, which spares reading it back.
 */
export function recordingSaved<Result>(store: Storage, folder: string, modelHash: string, save: () => Result): Result {
  // If the process dies in between, no hashes are better than those of the model before.
  store.putNote("saved", undefined);
  const result = save();
  const unhashed = isTaken(join(folder, MODEL_DATA)) ? SAVED_FILES : [FILES.params];
  const hashes = unhashed.map((name) => [name, hashBytes(readFileSync(join(folder, name)))]);
  writeNote(store, "saved", { [FILES.model]: modelHash, ...Object.fromEntries(hashes) });
  return result;
}

/** Recognizes the files that are written when a run ends. */
export const ENDING_SIGNATURES: Record<string, Signature> = {
  [FILES.report]: isOwnPage,
  [FILES.summary]: isJsonWith("best", "float", "trials", "stop_reason", "study", "files"),
};

/** Recognizes the saved files of a study that has no hashes of them. */
function signaturesFromTrials(store: StorageReader): Record<string, Signature> {
  const complete = store.trials().filter(({ state }) => state === "complete");
  const hashes = [readNote(store, "best")?.hash, ...complete.map((trial) => detailsOf(trial).hash)];
  // A trial's hash is that of its model as one file.
  const isSplit = complete.some((trial) => builtParams(trial).use_external_data_format);
  return {
    [FILES.model]: (content) => isSplit || hashes.includes(hashBytes(content)),
    [MODEL_DATA]: () => isSplit,
    [FILES.params]: isJsonWith("params", "model_hash"),
  };
}

/** Recognizes each result file that the study in `store` has written. */
export function signaturesOf(store: StorageReader): Record<string, Signature> {
  if (!readNote(store, "identity")) return Object.fromEntries(RESULT_FILES.map((name) => [name, () => false]));
  const saved = readNote(store, "saved");
  const byHash = SAVED_FILES.map((name) => [name, (content: Buffer) => hashBytes(content) === saved?.[name]]);
  return {
    ...(saved ? Object.fromEntries(byHash) : signaturesFromTrials(store)),
    ...ENDING_SIGNATURES,
    [FILES.log]: (content) => /^(\d{4}-\d\d-\d\dT[\d:.]+Z |$)/.test(content.toString("latin1", 0, 32)),
  };
}

/** Removes the half-written output files that a killed run left behind. */
export function removePartialFiles(folder: string): void {
  for (const name of readdirSync(folder)) {
    const [, whole] = /^(.*)\.[0-9a-f]{8}\.partial$/.exec(name) ?? [];
    if (RESULT_FILES.some((file) => file === whole)) rmSync(join(folder, name), { force: true });
  }
}
