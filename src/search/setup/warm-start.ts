import { existsSync, realpathSync, statSync } from "node:fs";
import { join } from "node:path";
import type { Config } from "../../config/config.js";
import { locateStudy } from "../../config/output-files.js";
import { openStorageReadOnly } from "../../optimizer/storage/sqlite.js";
import type { StorageReader, TrialRecord } from "../../optimizer/storage/storage.js";
import type { Derived, EarlierTrials } from "../../trial/warm-start/from-study.js";
import { InputError } from "../../util/errors.js";
import { canonicalJson, type JsonObject } from "../../util/json.js";
import { counted } from "../../util/words.js";
import { detailsOf, readNote, writeNote } from "../results/notes.js";
import { beats } from "../results/ranking.js";
import type { SearchContext } from "./search-context.js";

type Setting = Pick<SearchContext, "config" | "studyInputs" | "pool" | "reporter"> & { signal?: AbortSignal };

const MOST_TRIALS = 3;

/** The earlier study's winner, and then those that came nearest to what that study was after. */
function bestTrials(store: StorageReader): TrialRecord[] {
  const direction = readNote(store, "setup")?.metric.direction ?? "minimize";
  const { goal, outdated = [] } = readNote(store, "outcome") ?? {};
  // A pruned trial lost to the best, but may well be ahead of the complete ones that came before that.
  const scored = store
    .trials()
    .filter(({ state, number }) => (state === "complete" || state === "pruned") && !outdated.includes(number));
  let ranked = scored.toSorted((a, b) => (beats(a, b, direction) ? -1 : 1));
  if (goal?.met) {
    const sign = direction === "maximize" ? 1 : -1;
    const cost = (trial: TrialRecord): number =>
      detailsOf(trial)[goal.optimize === "size" ? "size_bytes" : "latency_ms"] ?? Number.MAX_VALUE;
    ranked = ranked
      .filter((trial) => trial.state === "complete" && sign * (detailsOf(trial).value as number) >= sign * goal.bound)
      .sort((a, b) => cost(a) - cost(b));
  }
  const best = readNote(store, "best");
  const winner = scored.filter(({ number }) => number === best?.number);
  // Parameters that built the very same model are one trial.
  const distinct = new Map<unknown, TrialRecord>();
  for (const trial of [...winner, ...ranked]) {
    const key = detailsOf(trial).hash ?? trial;
    if (!distinct.has(key)) distinct.set(key, trial);
  }
  return [...distinct.values()].slice(0, MOST_TRIALS);
}

function readStudy(path: string): EarlierTrials {
  const store = openStorageReadOnly(locateStudy(path).database);
  const trials = bestTrials(store).map(({ number, params }) => ({ number, params }));
  if (trials.length === 0) throw new InputError(`the study in ${path} has no complete trial to begin from.`);
  return { trials, layers: readNote(store, "best")?.coverage?.layers ?? [] };
}

const isStudy = (path: string): boolean => statSync(path).isDirectory() || /\.(db|sqlite3?)$/i.test(path);

function storedTrials({ warm_start }: Config, store: StorageReader): JsonObject[] | undefined {
  const note = readNote(store, "warm_start");
  return note?.source === warm_start ? note?.trials : undefined;
}

function databaseOf({ output_dir, study_storage_db }: Config): string {
  return join(output_dir, study_storage_db);
}

/** The trials that the study in `output_dir` has stored, if it is to be resumed. */
function resumedTrials(config: Config): JsonObject[] | undefined {
  const resumes = config.load_study_if_exists && existsSync(databaseOf(config));
  return resumes ? storedTrials(config, openStorageReadOnly(databaseOf(config))) : undefined;
}

function refuseMissing({ place }: Config, source: string): void {
  if (existsSync(source)) return;
  const fix = "Give an earlier study's folder, or a Q/DQ model.";
  throw new InputError(`${place("warm_start")}: ${source} does not exist. ${fix}`);
}

/** What can be found wrong before the study is opened, and before `--fresh` moves anything aside. */
export function checkWarmStart(config: Config): void {
  const { warm_start: source, output_dir } = config;
  if (!source || resumedTrials(config)) return;
  refuseMissing(config, source);
  const own = [output_dir, databaseOf(config)].filter(existsSync).map((path) => realpathSync(path));
  if (!own.includes(realpathSync(source))) return;
  throw new InputError(
    `${config.place("warm_start")}: ${source} is this study's own output_dir. To continue that study, remove ` +
      "warm_start; to begin a new one from it, choose another output_dir (--out).",
  );
}

async function derive({ config, studyInputs, pool, reporter, signal }: Setting, source: string): Promise<JsonObject[]> {
  let derived: Derived;
  refuseMissing(config, source);
  try {
    derived = isStudy(source)
      ? await pool.run(studyInputs, "carryTrials", readStudy(source), { signal })
      : await pool.run(studyInputs, "imitateModel", source, { signal });
    if (derived.trials.length === 0) throw new InputError(`${source} gives nothing to try. ${derived.notes[0]}`);
  } catch (error) {
    throw error instanceof InputError ? new InputError(`${config.place("warm_start")}: ${error.message}`) : error;
  }
  const trials = [...new Map(derived.trials.map((params) => [canonicalJson(params), params])).values()];
  reporter.note([`Beginning with ${counted(trials.length, "trial")} from ${source}.`, ...derived.notes].join(" "));
  return trials;
}

/** The trials that `warm_start` gives. They are stored, so that the study resumes alike when their source is gone. */
export async function warmStartTrials(search: SearchContext): Promise<JsonObject[]> {
  const { config, store } = search;
  const source = config.warm_start;
  if (!source) return [];
  const trials = storedTrials(config, store) ?? (await derive(search, source));
  writeNote(store, "warm_start", { source, trials });
  return trials;
}

/** The same for a dry run, which writes nothing. */
export async function previewWarmStart(setting: Setting): Promise<JsonObject[]> {
  const { config } = setting;
  if (!config.warm_start) return [];
  return resumedTrials(config) ?? derive(setting, config.warm_start);
}
