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

/** These say how one run is to go, not what the study is. A queue's URL may hold a password too. */
const NOT_STORED = ["queue", "load_study_if_exists", "$schema"];
const PATH_KEYS = ["model_input", "calib_data", "eval_data", "search_evaluator", "warm_start", "temp_dir"];

/** The keys that let `resume` run this study again. */
export function settingsOf(config: Config): Settings {
  const { search_evaluator: evaluator } = config;
  const isCommand = evaluator !== undefined && "command" in evaluator;
  const keys: Record<string, unknown> = {
    ...config,
    ...(hasGoal(config) && !config.spaceGiven && { search_space: undefined }),
    search_evaluator: isCommand
      ? { command: evaluator.command }
      : evaluator && "module" in evaluator
        ? evaluator.module
        : evaluator,
    // It is on unless something else switched it off, and then asking for it would only earn a warning.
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
 * The keys of the study that is stored at `path`. If its whole project was moved, its paths move along.
 * `needed` are the keys that the caller can't do without; by default, all.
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
  const follow = (old: string): string => {
    const moved = resolve(folder, relative(settings.keys.output_dir as string, old));
    return existsSync(old) || !existsSync(moved) ? old : moved;
  };
  const keys: ConfigSource["keys"] = { ...settings.keys, output_dir: folder, study_storage_db: basename(database) };
  for (const key of PATH_KEYS) {
    const value = keys[key];
    if (typeof value === "string" && value !== "random") keys[key] = follow(value);
  }
  const preset = readNote(store, "setup")?.preset;
  return { keys, folder: follow(settings.folder), preset, place: (keyPath) => `${path}: ${keyPath.join(".")}` };
}
