// Stores a study's keys in its database and reads them back, so that `resume` needs no study file.

import { existsSync } from "node:fs";
import { basename, relative, resolve } from "node:path";
import { type Config, hasGoal } from "../../config/config.js";
import type { ConfigSource } from "../../config/config-source.js";
import { studySchema } from "../../config/keys.js";
import { locateStudy } from "../../config/output-files.js";
import { openStorageReadOnly } from "../../optimizer/storage/sqlite.js";
import { InputError } from "../../util/errors.js";
import type { JsonObject } from "../../util/json.js";
import { readNote, type Settings } from "./notes.js";

/** These keys apply to one run, not to the study. A queue's URL may also hold a password. */
const NOT_STORED = ["queue", "load_study_if_exists", "$schema"];
const PATH_KEYS = ["model_input", "calib_data", "eval_data", "classes", "search_evaluator", "warm_start", "temp_dir"];

/** Collects the keys that let `resume` run this study again. */
export function settingsOf(config: Config): Settings {
  const { search_evaluator: evaluator } = config;
  const isCommand = evaluator !== undefined && "command" in evaluator;
  const moduleOrFunction = evaluator && "module" in evaluator ? evaluator.module : evaluator;
  const keys: Record<string, unknown> = {
    ...config,
    ...(hasGoal(config) && !config.spaceGiven && { search_space: undefined }),
    search_evaluator: isCommand ? { command: evaluator.command } : moduleOrFunction,
    // Pruning is on by default. Storing `true` would cause a warning when another key switches it off.
    pruning: config.pruning ? undefined : false,
  };
  const isCode = (key: string): boolean =>
    typeof keys[key] === "function" || (/_data$|^search_algo$/.test(key) && typeof keys[key] === "object");
  const names = Object.keys(studySchema.shape).filter((key) => keys[key] !== undefined && !NOT_STORED.includes(key));
  return {
    keys: Object.fromEntries(names.filter((key) => !isCode(key)).map((key) => [key, keys[key]])) as JsonObject,
    folder: isCommand ? evaluator.folder : config.output_dir,
    from_code: names.filter(isCode),
  };
}

/**
 * Reads the keys of the study at `path`. If its whole project folder was moved, its paths are adjusted to match.
 * `needed` lists the keys that the caller requires; by default, all of them.
 */
export function sourceFromStudy(path: string, needed?: readonly string[]): ConfigSource {
  const { folder, database } = locateStudy(path);
  const store = openStorageReadOnly(database);
  const settings = readNote(store, "settings");
  if (!settings) throw new InputError(`${database} holds no search yet. Run the command that began it again.`);
  const missing = settings.from_code.filter((key) => needed?.includes(key) ?? true);
  if (missing.length > 0) {
    throw new InputError(
      `${path}: a program began this study, and passed ${missing.join(" and ")} as code, which can't be ` +
        `stored. ${needed ? "Use the library from that program instead" : "Run that program again to resume it"}.`,
    );
  }
  const relocate = (old: string): string => {
    const moved = resolve(folder, relative(settings.keys.output_dir as string, old));
    return existsSync(old) || !existsSync(moved) ? old : moved;
  };
  const keys: ConfigSource["keys"] = { ...settings.keys, output_dir: folder, study_storage_db: basename(database) };
  for (const key of PATH_KEYS) {
    const value = keys[key];
    if (typeof value === "string" && value !== "random") keys[key] = relocate(value);
  }
  const preset = readNote(store, "setup")?.preset;
  return { keys, folder: relocate(settings.folder), preset, place: (keyPath) => `${path}: ${keyPath.join(".")}` };
}
