import { existsSync, readdirSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { InputError } from "../util/errors.js";

/** The files that a study writes to its output folder, besides the database. */
export const FILES = {
  model: "best_model.onnx",
  params: "best_params.json",
  report: "report.html",
  summary: "summary.json",
  log: "auto_search.log",
} as const;

/** The best model's weights, when they are saved as external data. */
export const MODEL_DATA = `${FILES.model}.data`;

export interface StudyLocation {
  folder: string;
  database: string;
}

export function databasePath(settings: { output_dir: string; study_storage_db: string }): string {
  return join(settings.output_dir, settings.study_storage_db);
}

/** Finds a study's folder and database, given the path of either. */
export function locateStudy(path: string): StudyLocation {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (stats?.isFile()) return { folder: dirname(resolve(path)), database: resolve(path) };
  if (!stats) throw new InputError(`${path} does not exist. Give the output folder of a search.`);
  const folder = resolve(path);
  // study_storage_db can give the database any name, so it is also recognized by the lock file beside it.
  const isDatabase = (name: string): boolean => name.endsWith(".db") || existsSync(join(folder, `${name}.lock`));
  const names = readdirSync(folder).filter(isDatabase);
  if (names.length === 1) return { folder, database: join(folder, names[0]) };
  if (names.includes("auto_search.db")) return { folder, database: join(folder, "auto_search.db") };
  if (names.length === 0) throw new InputError(`${path} holds no study. Give the output folder of a search.`);
  throw new InputError(`${path} holds several databases (${names.join(", ")}). Give the path of one of them.`);
}
