import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { writeAtomically } from "../../common/files.js";
import { hashBytes } from "../../common/hash.js";
import type { JsonObject } from "../../common/json.js";
import { decodeModel } from "../../onnx/codec.js";
import { saveModel } from "../../onnx/save.js";
import type { TrialRecord } from "../../store/store.js";
import type { Search } from "../context.js";
import type { BuiltModel } from "../trial/job.js";
import { FILES } from "./files.js";
import { detailsOf, readNote, writeNote } from "./notes.js";
import type { Recipe } from "./recipe.js";

const TIMING_BUDGET_MS = 150;

/** Writes a built model the way its parameters ask, and returns its size on disk. */
export function writeModel(path: string, bytes: Uint8Array, params: JsonObject | null): number {
  if (params?.use_external_data_format) return saveModel(decodeModel(bytes), path, { externalData: true });
  writeAtomically(path, bytes);
  return bytes.length;
}

function recipeFor({ config, materials, modelHash }: Search, params: JsonObject | null): Recipe {
  const { preprocess = null, batchSize, seed, runtime, calibration } = materials;
  const hashes = { model_hash: modelHash, calib_hash: calibration?.hash };
  return { params, preprocess, image: config.image, batch_size: batchSize, seed, runtime, ...hashes };
}

/** Makes a trial's model, or without a trial the float model, the study's answer so far. */
export function saveBest(
  search: Search,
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

function savedBytes({ config, store }: Search, trial: TrialRecord | undefined): Uint8Array | undefined {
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

async function rebuild(search: Search, trial: TrialRecord | undefined): Promise<Uint8Array> {
  const model = await search.pool.run(search.materials, "build", trial?.params ?? null);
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
export async function settleBest(search: Search, trial: TrialRecord | undefined, timed: boolean): Promise<void> {
  const { store, pool, materials } = search;
  const bytes = savedBytes(search, trial) ?? (await rebuild(search, trial));
  const best = readNote(store, "best");
  // A study that ranks by latency has timed its trials already, and a second figure would only disagree.
  const known = trial ? detailsOf(trial).latency_ms : search.float.latency_ms;
  if (!timed || !best || best.latency || known) return;
  const { ratio, floatMs } = await pool.run(materials, "time", { bytes, budgetMs: TIMING_BUDGET_MS });
  writeNote(store, "best", { ...best, latency: { ms: (trial ? ratio : 1) * floatMs, float_ms: floatMs } });
}
