import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { FILES } from "../../config/output-files.js";
import { type Recipe, writeModel } from "../../config/recipe.js";
import type { TrialRecord } from "../../optimizer/storage/storage.js";
import type { BuiltModel } from "../../trial/job.js";
import { writeAtomically } from "../../util/files.js";
import { hashBytes } from "../../util/hash.js";
import type { JsonObject } from "../../util/json.js";
import { detailsOf, readNote, writeNote } from "../results/notes.js";
import type { SearchContext } from "../setup/search-context.js";

const TIMING_BUDGET_MS = 150;

function recipeFor({ config, studyInputs, modelHash }: SearchContext, params: JsonObject | null): Recipe {
  const { preprocess = null, batchSize, seed, runtime, calibration } = studyInputs;
  const hashes = { model_hash: modelHash, calib_hash: calibration?.hash };
  return { params, preprocess, image: config.image, batch_size: batchSize, seed, runtime, ...hashes };
}

/** Makes a trial's model, or without a trial the float model, the study's answer so far. */
export function saveBest(
  search: SearchContext,
  trial: TrialRecord | undefined,
  model: BuiltModel & { bytes: Uint8Array },
): void {
  const folder = search.config.output_dir;
  const params = trial?.params ?? null;
  const size_bytes = writeModel(join(folder, FILES.model), model.bytes, params);
  if (!params?.use_external_data_format) rmSync(join(folder, `${FILES.model}.data`), { force: true });
  writeAtomically(join(folder, FILES.params), `${JSON.stringify(recipeFor(search, params), null, 2)}\n`);
  const { hash, coverage, warnings } = model;
  writeNote(search.store, "best", { number: trial?.number ?? null, hash, size_bytes, coverage, warnings });
}

function savedBytes({ config, store }: SearchContext, trial: TrialRecord | undefined): Uint8Array | undefined {
  const best = readNote(store, "best");
  if (best?.number !== (trial?.number ?? null)) return undefined;
  try {
    readFileSync(join(config.output_dir, FILES.params));
    const bytes = readFileSync(join(config.output_dir, FILES.model));
    return hashBytes(bytes) === best.hash ? bytes : undefined;
  } catch {
    return undefined;
  }
}

async function rebuild(search: SearchContext, trial: TrialRecord | undefined): Promise<Uint8Array> {
  const model = await search.pool.run(search.studyInputs, "build", trial?.params ?? null);
  if (trial && model.hash !== detailsOf(trial).hash) {
    model.warnings.push(
      `Trial ${trial.number} was built again to save it, and its bytes differ from those that were scored. ` +
        "That happens on another CPU or with another version; check it with `quantsearch compare`.",
    );
  }
  saveBest(search, trial, model);
  return model.bytes;
}

/** Sees to it that the saved model is the winner's, whatever happened to the files, and measures its latency. */
export async function settleBest(search: SearchContext, trial: TrialRecord | undefined, timed: boolean): Promise<void> {
  const { store, pool, studyInputs } = search;
  const bytes = savedBytes(search, trial) ?? (await rebuild(search, trial));
  const best = readNote(store, "best");
  // A study that ranks by latency has timed its trials already, and a second figure would only disagree.
  const known = trial ? detailsOf(trial).latency_ms : search.float.latency_ms;
  if (!timed || !best || best.latency || known) return;
  const { ratio, floatMs } = await pool.run(studyInputs, "time", { bytes, budgetMs: TIMING_BUDGET_MS });
  writeNote(store, "best", { ...best, latency: { ms: (trial ? ratio : 1) * floatMs, float_ms: floatMs } });
}
