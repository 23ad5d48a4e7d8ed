// Decides whether the study in `output_dir` is resumed, moved aside or refused, and opens its database.

import { existsSync, statSync } from "node:fs";
import type { StorageSettings } from "../../config/config.js";
import { hasBudget } from "../../config/config.js";
import type { EarlierChoices } from "../../config/model-defaults.js";
import { databasePath } from "../../config/output-files.js";
import { evaluatorHash } from "../../evaluation/evaluators/run-evaluator.js";
import type { Reporter } from "../../execution/events.js";
import { explainErrors, lockForWriting } from "../../optimizer/storage/database.js";
import { isDamaged, openStorage, openStorageReadOnly } from "../../optimizer/storage/sqlite.js";
import type { Storage, StorageReader } from "../../optimizer/storage/storage.js";
import { describeCpu } from "../../util/cpu.js";
import { InputError } from "../../util/errors.js";
import { canonicalJson } from "../../util/json.js";
import { makeRoom, moveAside, realPath } from "../../util/user-files.js";
import { counted } from "../../util/words.js";
import { readNote } from "../results/notes.js";
import { databaseFiles, RESULT_FILES, removePartialFiles, signaturesOf } from "./own-files.js";
import type { PreflightResult } from "./preflight.js";

type Identity = Record<string, string>;

/**
 * Lists everything that a stored score depends on; a study resumes only if all of it is unchanged. The keys are stored,
 * and are also quoted in the error that says what changed.
 */
export function identityOf({ config, studyInputs, modelHash, job }: PreflightResult): Identity {
  const { search_evaluator: evaluator } = config;
  const { scale = 1, mean = 0, std = 1 } = studyInputs.preprocess ?? {};
  const parts = {
    "the model": modelHash,
    "the calibration data": studyInputs.calibration?.hash,
    "the evaluation data": studyInputs.evaluation?.hash,
    "the preprocessing (preprocess)": { scale, mean, std },
    "the metric (search_metric)": evaluator ? null : config.search_metric,
    "the evaluator (search_evaluator)": evaluator && evaluatorHash(evaluator),
    direction: config.direction,
    objectives: config.objectives,
    batch_size: studyInputs.batchSize,
    seed: config.seed,
    runtime: config.runtime,
    ...(job.timed && { "the CPU that latency is measured on": describeCpu() }),
    ...(hasBudget(config) && { "the budget (max_size, max_latency)": [config.max_size, config.max_latency] }),
    two_stage_search: config.two_stage_search,
    "the target (max_drop, target_value, optimize)": [config.max_drop, config.target_value, config.optimize ?? "size"],
  };
  return Object.fromEntries(Object.entries(parts).map(([name, part]) => [name, canonicalJson(part ?? null)]));
}

function moveStudyAside({ output_dir, study_storage_db }: StorageSettings, reason: string, reporter: Reporter): void {
  const folder = moveAside(output_dir, [...RESULT_FILES, ...databaseFiles(study_storage_db)]);
  const message = `The earlier study was moved to ${folder}, as ${reason}.`;
  if (reason === FRESH || reason === ALL_FAILED) reporter.note(message);
  else reporter.warn(message);
}

const FRESH = "load_study_if_exists is false";
const ALL_FAILED = "none of its trials had succeeded";

/** Says why the database must be moved aside without being opened, if it must. */
function reasonToAbandon(config: StorageSettings): string | undefined {
  const path = databasePath(config);
  if (isDamaged(path)) return "its database is damaged";
  const stats = statSync(path, { throwIfNoEntry: false });
  // SQLite would delete the log of a database that is gone, and that log may hold the trials.
  if (!stats?.size) return existsSync(`${path}-wal`) ? "its database is gone" : undefined;
  if (config.load_study_if_exists) return undefined;
  try {
    openStorageReadOnly(path);
    return undefined;
  } catch (error) {
    if (error instanceof InputError) return FRESH;
    throw error;
  }
}

/** Says why a new study should replace the stored one, if it should. Throws if it can't be replaced or resumed. */
function reasonToRestart(store: StorageReader, config: StorageSettings, identity: Identity): string | undefined {
  const stored = readNote(store, "identity");
  if (!stored && store.trials().length === 0) return undefined;
  if (!config.load_study_if_exists) return FRESH;
  const changed = Object.keys({ ...identity, ...stored }).filter((name) => stored?.[name] !== identity[name]);
  if (!store.trials().some(({ state }) => state === "complete" || state === "pruned")) {
    const gaveUp = (readNote(store, "outcome")?.stop_reason ?? "interrupted") !== "interrupted";
    return changed.length > 0 || gaveUp ? ALL_FAILED : undefined;
  }
  if (changed.length === 0) return undefined;
  throw new InputError(
    `${config.output_dir} holds a study that can't be resumed, because ${new Intl.ListFormat("en").format(changed)} ` +
      "changed since it began. Choose another output_dir (--out), or set load_study_if_exists: false (--fresh) to " +
      "move it aside.",
  );
}

/** Opens the study in `output_dir` for writing: the existing one if it can be resumed, or else a new one. */
export function openStudy(config: StorageSettings, identity: Identity, reporter: Reporter): Storage {
  const path = databasePath(config);
  if (reasonToAbandon(config)) {
    const unlock = explainErrors(path, () => lockForWriting(realPath(path)));
    try {
      // Another run may have dealt with it before this one had the lock.
      const reason = reasonToAbandon(config);
      if (reason) moveStudyAside(config, reason, reporter);
    } finally {
      unlock();
    }
  }
  const store = openStorage(path);
  let reason: string | undefined;
  try {
    removePartialFiles(config.output_dir);
    reason = reasonToRestart(store, config, identity);
    if (!reason) {
      makeRoom(config.output_dir, signaturesOf(store), (message) => reporter.warn(message));
      return store;
    }
  } catch (error) {
    store.close();
    throw error;
  }
  store.close();
  moveStudyAside(config, reason, reporter);
  return openStorage(path);
}

/** The defaults that the study in `output_dir` began with, if it is to be resumed. */
export function earlierChoices(config: StorageSettings): EarlierChoices | undefined {
  const path = databasePath(config);
  if (!config.load_study_if_exists || !existsSync(path) || isDamaged(path)) return undefined;
  try {
    const store = openStorageReadOnly(path);
    const setup = readNote(store, "setup");
    const scored = store.trials().some(({ state }) => state === "complete" || state === "pruned");
    const batchSize = scored ? setup?.batch_size : undefined;
    const identity = readNote(store, "identity");
    const dataHashes = [identity?.["the calibration data"], identity?.["the evaluation data"]].flatMap(
      (json): string[] => JSON.parse(json ?? "null") ?? [],
    );
    return setup && { metric: setup.metric.name, hadBudget: setup.budgeted === true, batchSize, dataHashes };
  } catch (error) {
    // Opening the study reports this, with what to do about it.
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

/** Says what `openStudy` would do with the study that is in `output_dir`, if there is one. */
export function previewStudy(config: StorageSettings, identity: Identity, reporter: Reporter): void {
  const path = databasePath(config);
  if (!existsSync(path)) return;
  const abandoned = reasonToAbandon(config);
  if (abandoned) {
    reporter.note(`The study in ${config.output_dir} would be moved aside, as ${abandoned}.`);
    return;
  }
  try {
    const store = openStorageReadOnly(path);
    const reason = reasonToRestart(store, config, identity);
    const done = counted(store.trials().filter(({ state }) => state !== "running").length, "trial");
    const fate = reason ? `moved aside, as ${reason}` : `resumed, with ${done} done`;
    reporter.note(`The study in ${config.output_dir} would be ${fate}.`);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    reporter.warn(`A real run would be refused: ${error.message}`);
  }
}
