import { join } from "node:path";
import { writeAtomically } from "../common/files.js";
import { FILES, type StudyLocation } from "../search/results/files.js";
import { summarize } from "../search/results/summary.js";
import type { StoreReader } from "../store/store.js";

/** Writes `report.html` into the study's folder, and returns its path. */
export function writeReport(store: StoreReader, location: StudyLocation): string {
  const path = join(location.folder, FILES.report);
  const text = JSON.stringify(summarize(store, location), null, 2).replaceAll("&", "&amp;").replaceAll("<", "&lt;");
  writeAtomically(path, `<!doctype html><pre>${text}</pre>`);
  return path;
}
