// Turns `warm_start`, an earlier study or a Q/DQ model, into the first trials of a study.

import { existsSync, realpathSync, statSync } from "node:fs";
import type { Config, KeyLocator, StorageSettings } from "../../config/config.js";
import { databasePath, locateStudy } from "../../config/output-files.js";
import { openStorageReadOnly } from "../../optimizer/storage/sqlite.js";
import type { StorageReader, TrialRecord } from "../../optimizer/storage/storage.js";
import type { EarlierTrials, WarmStartTrials } from "../../trial/warm-start/from-study.js";
import { InputError } from "../../util/errors.js";
import { canonicalJson, type JsonObject } from "../../util/json.js";
import { counted } from "../../util/words.js";
import { detailsOf, readNote, writeNote } from "../results/notes.js";
import { beats } from "../results/trials.js";
import type { ContextWith, SearchContext } from "./search-context.js";

export type WarmStartSettings = StorageSettings & Pick<Config, "warm_start" | "place">;
type WarmStartContext = ContextWith<"studyInputs" | "pool" | "reporter", WarmStartSettings> & { signal?: AbortSignal };

const MAX_TRIALS = 3;

/** Picks the earlier study's winner, then its runners-up: by score, or by size or latency if it met a goal. */
function bestTrials(store: StorageReader): TrialRecord[] {
  const direction = readNote(store, "setup")?.metric.direction ?? "minimize";
  const { goal, outdated = [] } = readNote(store, "outcome") ?? {};
  // Pruned trials count too: one lost to the best at the time, but may still beat earlier complete trials.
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
  // Trials that built the same model count as one.
  const distinct = new Map<unknown, TrialRecord>();
  for (const trial of [...winner, ...ranked]) {
    const key = detailsOf(trial).hash ?? trial;
    if (!distinct.has(key)) distinct.set(key, trial);
  }
  return [...distinct.values()].slice(0, MAX_TRIALS);
}

function readStudy(path: string): EarlierTrials {
  const store = openStorageReadOnly(locateStudy(path).database);
  const trials = bestTrials(store).map(({ number, params }) => ({ number, params }));
  if (trials.length === 0) throw new InputError(`the study in ${path} has no complete trial to begin from.`);
  return { trials, layers: readNote(store, "best")?.coverage?.layers ?? [] };
}

const isStudy = (path: string): boolean => statSync(path).isDirectory() || /\.(db|sqlite3?)$/i.test(path);

function storedTrials({ warm_start }: WarmStartSettings, store: StorageReader): JsonObject[] | undefined {
  const note = readNote(store, "warm_start");
  return note?.source === warm_start ? note?.trials : undefined;
}

/** Returns the warm-start trials stored in `output_dir`, if the study there is going to be resumed. */
function resumedTrials(config: WarmStartSettings): JsonObject[] | undefined {
  const resumes = config.load_study_if_exists && existsSync(databasePath(config));
  return resumes ? storedTrials(config, openStorageReadOnly(databasePath(config))) : undefined;
}

function refuseMissing({ place }: KeyLocator, source: string): void {
  if (existsSync(source)) return;
  const fix = "Give an earlier study's folder, or a Q/DQ model.";
  throw new InputError(`${place("warm_start")}: ${source} does not exist. ${fix}`);
}

/** Checks `warm_start` before the study is opened, and so before `--fresh` moves anything aside. */
export function checkWarmStart(config: WarmStartSettings): void {
  const { warm_start: source, output_dir } = config;
  if (!source || resumedTrials(config)) return;
  refuseMissing(config, source);
  const own = [output_dir, databasePath(config)].filter(existsSync).map((path) => realpathSync(path));
  if (!own.includes(realpathSync(source))) return;
  throw new InputError(
    `${config.place("warm_start")}: ${source} is this study's own output_dir. To continue that study, remove ` +
      "warm_start; to begin a new one from it, choose another output_dir (--out).",
  );
}

async function derive(context: WarmStartContext, source: string): Promise<JsonObject[]> {
  const { config, studyInputs, pool, reporter, signal } = context;
  let derived: WarmStartTrials;
  refuseMissing(config, source);
  try {
    derived = isStudy(source)
      ? await pool.run(studyInputs, "transferTrials", readStudy(source), { signal })
      : await pool.run(studyInputs, "inferParamsFromModel", source, { signal });
    if (derived.trials.length === 0) throw new InputError(`${source} gives nothing to try. ${derived.notes[0]}`);
  } catch (error) {
    throw error instanceof InputError ? new InputError(`${config.place("warm_start")}: ${error.message}`) : error;
  }
  const trials = [...new Map(derived.trials.map((params) => [canonicalJson(params), params])).values()];
  reporter.note([`Beginning with ${counted(trials.length, "trial")} from ${source}.`, ...derived.notes].join(" "));
  return trials;
}

/** Returns the trials that `warm_start` gives, and stores them, so that the study can resume without their source. */
export async function warmStartTrials(search: WarmStartContext & Pick<SearchContext, "store">): Promise<JsonObject[]> {
  const { config, store } = search;
  const source = config.warm_start;
  if (!source) return [];
  const trials = storedTrials(config, store) ?? (await derive(search, source));
  writeNote(store, "warm_start", { source, trials });
  return trials;
}

/** Like `warmStartTrials`, but stores nothing. It is for a dry run. */
export async function previewWarmStart(context: WarmStartContext): Promise<JsonObject[]> {
  const { config } = context;
  if (!config.warm_start) return [];
  return resumedTrials(config) ?? derive(context, config.warm_start);
}
