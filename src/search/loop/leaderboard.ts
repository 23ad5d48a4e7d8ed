import { readFileSync, rmSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import type { Config } from "../../config/config.js";
import { FILES, MODEL_DATA } from "../../config/output-files.js";
import { type Recipe, writeModel } from "../../config/recipe.js";
import { gain } from "../../evaluation/metrics/metric.js";
import type { Incumbent } from "../../evaluation/pruner.js";
import type { TrialRecord } from "../../optimizer/storage/storage.js";
import type { BuiltModel, TrialResult } from "../../trial/job.js";
import { scoresOf } from "../../trial/job.js";
import { Cancelled } from "../../util/errors.js";
import { writeAtomically } from "../../util/files.js";
import { hashBytes } from "../../util/hash.js";
import type { JsonObject } from "../../util/json.js";
import { builtParams, detailsOf, readNote, writeNote } from "../results/notes.js";
import { beats, bestOf } from "../results/trials.js";
import { recordingSaved } from "../setup/own-files.js";
import type { ContextWith, SearchContext } from "../setup/search-context.js";
import type { Answer, Strategy } from "../strategies/strategy.js";

const TIMING_BUDGET_MS = 150;

type SaveContext = ContextWith<
  "studyInputs" | "modelHash" | "classes" | "store",
  Pick<Config, "output_dir" | "image" | "columns">
>;
export type FinalizeContext = SaveContext &
  Pick<SearchContext, "pool" | "float" | "job" | "samples" | "reporter" | "signal" | "finishFloat">;
type LeaderboardContext = SaveContext & ContextWith<"job", Pick<Config, "direction">>;

/** Tracks the best trial so far, which pruning compares new trials with, and keeps `best_model.onnx` up to date. */
export class Leaderboard {
  private cached?: { trials: readonly TrialRecord[]; contenders: TrialRecord[]; answer?: Answer };

  /** `onAnswer` is called whenever the study has a model that it could return. */
  constructor(
    private readonly search: LeaderboardContext,
    private readonly strategy: Strategy,
    private readonly onAnswer: () => void,
  ) {
    if (this.answer()) onAnswer();
  }

  applies(trial: TrialRecord): boolean {
    return this.strategy.applies(trial);
  }

  admits(trial: TrialRecord): boolean {
    return this.strategy.admits?.(trial) ?? true;
  }

  answer(): Answer | undefined {
    return this.ranking().answer;
  }

  /** Returns the per-sample terms of the best trial numbered below `number`, for the pruner. */
  incumbentBefore(number: number): Incumbent | undefined {
    const best = this.bestBefore(number);
    const bytes = best && this.search.store.blob(`rival/${best.number}`);
    return bytes && { terms: new Float64Array(new Uint8Array(bytes).buffer), direction: this.search.config.direction };
  }

  /** Marks pruned trials to run again if they may now win, because the trial that beat them has left the space. */
  reopenPruned(trials: readonly TrialRecord[]): void {
    const { store, config } = this.search;
    if (store.trials().every((trial) => this.applies(trial))) return;
    const best = this.bestBefore(Infinity);
    for (const trial of trials.filter((each) => each.state === "pruned" && this.applies(each))) {
      const { value, given, skipped } = detailsOf(trial);
      if (best && gain(value as number, detailsOf(best).value as number, config.direction) <= 0) continue;
      const unscored = { values: null, attempts: 0, finishedAt: null };
      store.putTrial({
        ...trial,
        ...unscored,
        state: "running",
        details: { ...(given && { given }), ...(skipped && { skipped }) },
      });
    }
  }

  /** Stores a trial's per-sample terms if it is the best so far, as later trials are pruned against them. */
  keepIfIncumbent(trial: TrialRecord, { score }: TrialResult): void {
    const { job, config, store } = this.search;
    const terms = score.terms[job.metrics[0]];
    const best = this.bestBefore(trial.number);
    if (!terms || job.evaluator || !this.admits(trial) || (best && !beats(trial, best, config.direction))) return;
    store.putBlob(`rival/${trial.number}`, new Uint8Array(terms.buffer, terms.byteOffset, terms.byteLength));
  }

  saveIfBest(trial: TrialRecord, { model }: TrialResult): void {
    const { bytes } = model;
    if (bytes && this.answer()?.trial?.number === trial.number) saveBest(this.search, trial, { ...model, bytes });
    this.onAnswer();
  }

  private bestBefore(number: number): TrialRecord | undefined {
    const earlier = this.ranking().contenders.filter((trial) => trial.number < number && this.admits(trial));
    return bestOf(earlier, this.search.config.direction);
  }

  private ranking(): { contenders: TrialRecord[]; answer?: Answer } {
    const trials = this.search.store.trials();
    if (this.cached?.trials !== trials) {
      const complete = trials.filter(({ state }) => state === "complete");
      const contenders = complete.filter((trial) => this.applies(trial));
      // If every complete trial has left the space, an outdated answer is better than none.
      const answer = this.strategy.answer(contenders.length > 0 ? contenders : complete);
      this.cached = { trials, contenders, answer };
    }
    return this.cached;
  }
}

/** Saves a trial's model and recipe as the best so far. Without a trial, the model is the float one. */
function saveBest(
  search: SaveContext,
  trial: TrialRecord | undefined,
  model: BuiltModel & { bytes: Uint8Array },
): void {
  const size_bytes = writeModelAndRecipe(search, trial ? builtParams(trial) : null, model);
  const { hash, coverage, warnings } = model;
  writeNote(search.store, "best", { number: trial?.number ?? null, hash, size_bytes, coverage, warnings });
}

/** Writes `best_model.onnx` and `best_params.json`, and returns the model's size on disk. */
export function writeModelAndRecipe(
  search: SaveContext,
  params: JsonObject | null,
  { bytes, hash }: { bytes: Uint8Array; hash: string },
): number {
  const { output_dir: folder, image, columns } = search.config;
  const { preprocess = null, batchSize, seed, runtime, calibration } = search.studyInputs;
  const hashes = { model_hash: search.modelHash, calib_hash: calibration?.hash };
  // The names are stored, not their file's path, so that the recipe works on another machine.
  const classes = search.classes?.isGiven ? [...search.classes.names] : undefined;
  const recipe: Recipe = {
    params,
    preprocess,
    image,
    columns,
    classes,
    batch_size: batchSize,
    seed,
    runtime,
    ...hashes,
  };
  return recordingSaved(search.store, folder, hash, () => {
    const size = writeModel(join(folder, FILES.model), bytes, params);
    if (!params?.use_external_data_format) rmSync(join(folder, MODEL_DATA), { force: true });
    writeAtomically(join(folder, FILES.params), `${JSON.stringify(recipe, null, 2)}\n`);
    return size;
  });
}

/** Reads the saved model, if it is this trial's, is intact, and still has its recipe beside it. */
function savedBytes({ config, store }: SaveContext, trial: TrialRecord | undefined): Uint8Array | undefined {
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

async function rebuild(search: FinalizeContext, trial: TrialRecord | undefined): Promise<Uint8Array> {
  const model = await search.pool.run(search.studyInputs, "build", trial ? builtParams(trial) : null);
  if (trial && model.hash !== detailsOf(trial).hash) {
    model.warnings.push(
      `Trial ${trial.number} was built again to save it, and its bytes differ from those that were scored. ` +
        "That happens on another CPU or with another version; check it with `quantsearch compare`.",
    );
  }
  saveBest(search, trial, model);
  return model.bytes;
}

/** Scores the winner on all the evaluation data, if its trial saw only a part. A stop leaves it with that score. */
async function scoreOnAll(search: FinalizeContext, trial: TrialRecord, bytes: Uint8Array): Promise<void> {
  const { store, pool, studyInputs, samples, reporter, signal } = search;
  const best = readNote(store, "best");
  if (!best || best.scores || (detailsOf(trial).samples || samples) >= samples) return;
  const job = { ...search.job, params: trial.params };
  const onProgress = (_step: string, done: number, total: number): void =>
    reporter.emit({ type: "step", number: -1, step: "scoring the winner on all samples", done, total });
  try {
    const score = await pool.run(
      studyInputs,
      "rescore",
      { job, bytes, threads: Math.min(availableParallelism(), pool.size * pool.environment.threads) },
      { signal, onProgress },
    );
    const { value = null, metrics } = scoresOf(job, { score });
    writeNote(store, "best", { ...best, scores: { value, metrics } });
  } catch (error) {
    if (!(error instanceof Cancelled)) throw error;
    reporter.warn(`The winner's score is from ${detailsOf(trial).samples} of ${samples} samples. Resuming scores all.`);
  }
}

/** Rebuilds the winner's files if they are missing or stale. If `timed`, also measures its latency. */
export async function finalizeBest(
  search: FinalizeContext,
  trial: TrialRecord | undefined,
  timed: boolean,
): Promise<void> {
  const { store, pool, studyInputs } = search;
  const bytes = savedBytes(search, trial) ?? (await rebuild(search, trial));
  if (trial) await scoreOnAll(search, trial, bytes);
  const best = readNote(store, "best");
  // A study that ranks by latency has timed its trials already, and a second timing would contradict the first.
  const known = trial ? detailsOf(trial).latency_ms : search.float.latency_ms;
  if (!timed || !best || best.latency || known) return;
  await search.finishFloat();
  const { ratio, floatMs } = await pool.run(studyInputs, "time", { bytes, budgetMs: TIMING_BUDGET_MS });
  writeNote(store, "best", { ...best, latency: { ms: (trial ? ratio : 1) * floatMs, float_ms: floatMs } });
}
