// Runs a study from start to end: checks the inputs, opens the database, scores the float model and runs the stages.
import { setMaxListeners } from "node:events";
import { existsSync, rmSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { type Config, endsByItself, hasBudget, hasGoal, ranksWithinBudget } from "../config/config.js";
import { databasePath, FILES, type StudyLocation } from "../config/output-files.js";
import { Reporter, type RunOptions } from "../execution/events.js";
import { LocalRunner } from "../execution/local/local-runner.js";
import { removeWorkspace, Workspace } from "../execution/local/pool.js";
import type { Coordinator } from "../execution/redis/coordinator.js";
import type { Storage } from "../optimizer/storage/storage.js";
import type { RuleMatch } from "../trial/build-and-score.js";
import { explainMachineFault, InputError, TempFilesRemoved } from "../util/errors.js";
import { makeFolder, unmakeFolder } from "../util/files.js";
import type { JsonObject } from "../util/json.js";
import { canonicalJson } from "../util/json.js";
import { makeRoom } from "../util/user-files.js";
import { counted, showBytes } from "../util/words.js";
import { writeModelAndRecipe } from "./loop/leaderboard.js";
import { Deadline, runStages } from "./loop/run-stages.js";
import { readNote, type Setup, writeNote } from "./results/notes.js";
import { settingsOf } from "./results/stored-settings.js";
import { ranksByLabels, scoreFloat } from "./setup/baseline.js";
import { earlierChoices, identityOf, openStudy, previewStudy } from "./setup/open-study.js";
import { ENDING_SIGNATURES, inputsOf, protectInputs } from "./setup/own-files.js";
import { type PreflightResult, preflight, setupOf } from "./setup/preflight.js";
import type { SearchContext } from "./setup/search-context.js";
import { previewWarmStart, warmStartTrials } from "./setup/warm-start.js";
import { budgetStrategy, startBudgeting } from "./strategies/budget/budget-strategy.js";
import { plainOf } from "./strategies/budget/cost-meter.js";
import { goalStrategy, previewGoalStages } from "./strategies/goal/goal-strategy.js";
import { type Stage, type Strategy, singleStage } from "./strategies/strategy.js";
import { calibrationStage, finetuneStage, finetunes, twoStages } from "./strategies/two-stage.js";

/**
 * Runs or resumes a study, and returns the result of `conclude`, which is called while the study is still locked.
 * Throws `Cancelled` only if it is stopped before its trials begin.
 */
export async function runSearch<Result>(
  given: Config,
  options: RunOptions,
  conclude: (store: Storage, location: StudyLocation) => Result,
): Promise<Result> {
  const started = performance.now();
  const { output_dir: folder, temp_dir } = given;
  const location = { folder, database: databasePath(given) };
  const temp = temp_dir ?? join(folder, ".temp");
  const reporter = new Reporter(options.onProgress);
  previewStages(given);
  protectInputs(given, inputsOf(given));
  for (const warning of given.warnings) reporter.warn(warning);
  const deadline = new Deadline(given.timeout);
  const signal = AbortSignal.any([deadline.signal, ...(options.signal ? [options.signal] : [])]);
  setMaxListeners(0, signal);
  let workspace: Workspace | undefined;
  let store: Storage | undefined;
  let coordinator: Coordinator | undefined;
  let created: string | undefined;
  let finished = false;
  try {
    const { queue, n_jobs } = given;
    if (queue) {
      const { connectCoordinator } = await import("../execution/redis/coordinator.js");
      coordinator = await connectCoordinator(queue, given, reporter, signal);
    }
    created = makeFolder(folder);
    // With a queue, n_jobs counts trials on other machines, so the local pool is limited to this machine's cores.
    const jobs = queue ? Math.min(n_jobs, availableParallelism()) : n_jobs;
    workspace = new Workspace({ folder: temp, jobs, threads: given.threads });
    const { pool } = workspace;
    const checked = await preflight(given, pool, reporter, signal, earlierChoices(given));
    protectInputs(given, { "the float model's external data": checked.dataFiles });
    const { config, studyInputs, modelHash, modelBytes, architecture, classes, classCount, job } = checked;
    const { machine } = checked.description;
    previewStages(config);
    const identity = identityOf(checked);
    store = openStudy(config, identity, reporter);
    const runner =
      (await coordinator?.open({ studyInputs, store, pool, machine })) ??
      new LocalRunner(pool, studyInputs, config.search_evaluator);
    const { samples = 0, labelDoubt } = checked.evaluation ?? {};
    const model = { studyInputs, modelHash, modelBytes, architecture, classes, classCount, samples, labelDoubt };
    // The first model is saved before any trial, and a study that is stopped then must resume.
    if (ranksWithinBudget(config)) recordSettings(store, checked, identity);
    const { search, strategy } = await startSearch({
      config,
      ...model,
      machine,
      store,
      pool,
      runner,
      job,
      reporter,
      signal,
    });
    recordStart(search, checked, identity);
    finished = (await runStages(search, strategy, deadline, started)) !== "interrupted";
    makeRoom(folder, ENDING_SIGNATURES, (message) => reporter.warn(message));
    return conclude(store, location);
  } catch (error) {
    if (workspace && !(existsSync(folder) && (!store || existsSync(location.database)))) {
      const message = `The study in ${folder} was removed during the run. Run the same command to begin again.`;
      throw new InputError(message, { cause: error });
    }
    const fault = workspace && !existsSync(workspace.scratch) ? new TempFilesRemoved(temp, error) : error;
    const folders = temp_dir ? `${folder} or ${temp_dir}` : folder;
    throw explainMachineFault(fault, folders, "Finished trials are kept: fix that, and run the same command again.");
  } finally {
    deadline.cancel();
    await Promise.all([coordinator?.close(), workspace?.close()]);
    if (finished && !temp_dir) removeWorkspace(temp);
    // A study that was refused before it began must not leave a new output folder behind.
    if (created && !existsSync(location.database)) {
      removeWorkspace(join(folder, ".temp"));
      unmakeFolder(folder, created);
    }
    store?.close();
  }
}

function recordSettings(store: Storage, checked: PreflightResult, identity: Record<string, string>): void {
  writeNote(store, "identity", identity);
  writeNote(store, "settings", settingsOf(checked.config));
  writeNote(store, "setup", setupOf(checked));
}

function recordStart(search: SearchContext, checked: PreflightResult, identity: Record<string, string>): void {
  const { config, store, reporter, studyInputs } = search;
  const { description, calibration, evaluation } = checked;
  store.atomically(() => {
    recordSettings(store, checked, identity);
    writeNote(store, "float", search.float);
  });
  reporter.logTo(join(config.output_dir, FILES.log));
  const done = store.trials().filter(({ state }) => state !== "running").length;
  // If this run is killed, the earlier summary would describe a model that has since been replaced.
  if (done > 0) rmSync(join(config.output_dir, FILES.summary), { force: true });
  if (done > 0) reporter.note(`Resuming the study in ${config.output_dir}: ${counted(done, "trial")} done.`);
  reporter.note(
    `${counted(description.layers, "layer")}; ${calibration?.samples} calibration and ${evaluation?.samples} ` +
      `evaluation samples in batches of ${studyInputs.batchSize}; ${counted(config.n_jobs, "job")}.`,
  );
}

type StartContext = Omit<SearchContext, "float" | "floatTerms" | "finishFloat">;

/** Builds plain int8 and saves it unscored, so that a search which is stopped early still leaves a good model. */
async function saveFirstModel(context: StartContext): Promise<Uint8Array | undefined> {
  const { config, store, pool, studyInputs, architecture, reporter, signal } = context;
  const plain = plainOf(context);
  if (readNote(store, "best") || canonicalJson(config.first_trials[0] ?? null) !== canonicalJson(plain))
    return undefined;
  // Spare threads take a share of the calibration.
  const helpers = architecture === "conv" ? pool.size - 1 : 0;
  const spare = Array.from({ length: helpers }, () => pool.run(studyInputs, "prefetch", plain, { signal }));
  const [model] = await Promise.all([pool.run(studyInputs, "build", plain, { signal }), Promise.allSettled(spare)]);
  const size = writeModelAndRecipe(context, plain, model);
  reporter.note(`Saved plain int8 (${showBytes(size)}) as ${FILES.model}. Each better model will replace it.`);
  return model.bytes;
}

/** Scores the float model, measures the budget if there is one, and chooses the strategy. */
async function startSearch(context: StartContext): Promise<{ search: SearchContext; strategy: Strategy }> {
  const { config } = context;
  // Scoring may refuse the labels or the preprocessing, and then no model should have been saved.
  const checked = ranksByLabels(context.job) ? await scoreFloat(context, context.modelBytes) : undefined;
  const plainBytes = ranksWithinBudget(config) ? await saveFirstModel(context) : undefined;
  let search: SearchContext = { ...context, ...(checked ?? (await scoreFloat(context, context.modelBytes))) };
  const first = [...(await warmStartTrials(search)), ...config.first_trials];
  if (hasBudget({ ...config, first_trials: first })) {
    const { budget, runner } = await startBudgeting(search, plainBytes);
    search = { ...search, runner };
    if (ranksWithinBudget(config)) {
      search.float.latency_ms = budget.float.ms;
      return { search, strategy: budgetStrategy(search, budget, first) };
    }
  }
  if (hasGoal(config)) return { search, strategy: goalStrategy(search, first) };
  return { search, strategy: config.two_stage_search ? twoStages(search, first) : singleStage(config, first) };
}

/** Lists the stages as far as they are known before any trial. Throws `InputError` if the sampler doesn't suit them. */
function previewStages(config: Config): Stage[] {
  if (hasGoal(config)) return previewGoalStages(config);
  if (!config.two_stage_search) return [...(singleStage(config, config.first_trials).stages() as Stage[])];
  const { stage } = calibrationStage(config, config.first_trials);
  const example = { params: stage.propose([])?.params ?? {}, state: "running", values: null } as const;
  return finetunes(config.space) ? [stage, finetuneStage(config, example)] : [stage];
}

export interface DryRun {
  study: Setup;
  layers: number;
  /** The number of configurations, as a string because it can exceed 2^53. Null if the space has a continuous range. */
  space_size: string | null;
  /** A stage's `trials` is null when the number is known only once the search runs. */
  stages: { name: string; trials: number | null }[];
  first_trial: JsonObject | null;
  rules: RuleMatch[];
  output_dir: string;
  warnings: string[];
}

/** Checks a study as a real run does, and says what that would do. Writes nothing to `output_dir`. */
export async function dryRun(given: Config, { signal, onProgress }: RunOptions): Promise<DryRun> {
  const reporter = new Reporter(onProgress);
  previewStages(given);
  protectInputs(given, inputsOf(given));
  for (const warning of given.warnings) reporter.warn(warning);
  const workspace = new Workspace({ jobs: 1 });
  try {
    const checked = await preflight(given, workspace.pool, reporter, signal, earlierChoices(given));
    protectInputs(given, { "the float model's external data": checked.dataFiles });
    const { config, studyInputs } = checked;
    previewStudy(config, identityOf(checked), reporter);
    const warm = await previewWarmStart({ config, studyInputs, pool: workspace.pool, reporter, signal });
    const stages = previewStages({ ...config, first_trials: [...warm, ...config.first_trials] });
    return {
      study: setupOf(checked),
      layers: checked.description.layers,
      space_size: config.space.size?.toString() ?? null,
      stages: stages.map(({ name, budget, expected = Infinity }) => {
        const trials = Math.min(budget, expected);
        return { name, trials: Number.isFinite(trials) && !endsByItself(config) ? trials : null };
      }),
      first_trial: stages[0].propose([])?.params ?? null,
      rules: checked.description.rules,
      output_dir: config.output_dir,
      warnings: reporter.warnings,
    };
  } finally {
    await workspace.close();
  }
}
