// Runs a study from start to end: checks the inputs, opens the database, scores the float model and runs the stages.
import { setMaxListeners } from "node:events";
import { existsSync, rmSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { type Config, hasGoal } from "../config/config.js";
import { databasePath, FILES, type StudyLocation } from "../config/output-files.js";
import { Reporter, type RunOptions } from "../execution/events.js";
import { LocalRunner } from "../execution/local/local-runner.js";
import { Workspace } from "../execution/local/pool.js";
import type { Coordinator } from "../execution/redis/coordinator.js";
import type { Storage } from "../optimizer/storage/storage.js";
import type { RuleMatch } from "../trial/build-and-score.js";
import { explainDiskError } from "../util/errors.js";
import { makeFolder, unmakeFolder } from "../util/files.js";
import type { JsonObject } from "../util/json.js";
import { counted } from "../util/words.js";
import { Deadline, runStages } from "./loop/run-stages.js";
import { type Setup, writeNote } from "./results/notes.js";
import { settingsOf } from "./results/stored-settings.js";
import { scoreFloat } from "./setup/baseline.js";
import { identityOf, openStudy, previewStudy } from "./setup/open-study.js";
import { type PreflightResult, preflight, setupOf } from "./setup/preflight.js";
import type { SearchContext } from "./setup/search-context.js";
import { previewWarmStart, warmStartTrials } from "./setup/warm-start.js";
import { goalStrategy, previewGoalStages } from "./strategies/goal/goal-strategy.js";
import { type Stage, type Strategy, singleStage } from "./strategies/strategy.js";
import { calibrationStage, finetuneStage, finetunes, twoStages } from "./strategies/two-stage.js";

/**
 * Runs or resumes a study, and returns the result of `conclude`, which is called while the study is still locked.
 * Throws `Cancelled` only if it is stopped before its trials begin.
 */
export async function runSearch<Result>(
  config: Config,
  options: RunOptions,
  conclude: (store: Storage, location: StudyLocation) => Result,
): Promise<Result> {
  const started = performance.now();
  const { output_dir: folder, temp_dir } = config;
  const location = { folder, database: databasePath(config) };
  const temp = temp_dir ?? join(folder, ".temp");
  const reporter = new Reporter(options.onProgress);
  previewStages(config);
  for (const warning of config.warnings) reporter.warn(warning);
  const deadline = new Deadline(config.timeout);
  const signal = AbortSignal.any([deadline.signal, ...(options.signal ? [options.signal] : [])]);
  setMaxListeners(0, signal);
  let workspace: Workspace | undefined;
  let store: Storage | undefined;
  let coordinator: Coordinator | undefined;
  let created: string | undefined;
  let finished = false;
  try {
    const { queue, n_jobs } = config;
    if (queue) {
      const { connectCoordinator } = await import("../execution/redis/coordinator.js");
      coordinator = await connectCoordinator(queue, config, reporter, signal);
    }
    created = makeFolder(folder);
    // With a queue, n_jobs counts trials on other machines, so the local pool is limited to this machine's cores.
    const jobs = queue ? Math.min(n_jobs, availableParallelism()) : n_jobs;
    workspace = new Workspace({ folder: temp, jobs, threads: config.threads });
    const { pool } = workspace;
    const checked = await preflight(config, pool, reporter, signal);
    const { studyInputs, modelHash, job } = checked;
    const identity = identityOf(config, checked);
    store = openStudy(config, identity, reporter);
    const runner =
      (await coordinator?.open({ studyInputs, store, pool, machine: checked.description.machine })) ??
      new LocalRunner(pool, studyInputs, config.search_evaluator);
    const context = { config, studyInputs, modelHash, store, pool, runner, job, reporter, signal };
    const samples = checked.evaluation?.samples ?? 0;
    const search: SearchContext = { ...context, samples, ...(await scoreFloat(context, checked.modelBytes)) };
    const strategy = await strategyFor(search);
    recordStart(search, checked, identity);
    finished = (await runStages(search, strategy, deadline, started)) !== "interrupted";
    return conclude(store, location);
  } catch (error) {
    const folders = temp_dir ? `${folder} or ${temp_dir}` : folder;
    throw explainDiskError(error, folders, "Finished trials are kept: fix that, and run the same command again.");
  } finally {
    deadline.cancel();
    await Promise.all([coordinator?.close(), workspace?.close()]);
    if (finished && !temp_dir) rmSync(temp, { recursive: true, force: true });
    // A study that was refused before it began must not leave a new output folder behind.
    if (created && !existsSync(location.database)) {
      rmSync(join(folder, ".temp"), { recursive: true, force: true });
      unmakeFolder(folder, created);
    }
    store?.close();
  }
}

function recordStart(search: SearchContext, checked: PreflightResult, identity: Record<string, string>): void {
  const { config, store, reporter, studyInputs } = search;
  const { description, calibration, evaluation } = checked;
  store.atomically(() => {
    writeNote(store, "identity", identity);
    writeNote(store, "settings", settingsOf(config));
    writeNote(store, "setup", setupOf(config, checked));
    writeNote(store, "float", search.float);
  });
  reporter.logTo(join(config.output_dir, FILES.log));
  const done = store.trials().filter(({ state }) => state !== "running").length;
  if (done > 0) reporter.note(`Resuming the study in ${config.output_dir}: ${counted(done, "trial")} done.`);
  reporter.note(
    `${counted(description.layers, "layer")}; ${calibration?.samples} calibration and ${evaluation?.samples} ` +
      `evaluation samples in batches of ${studyInputs.batchSize}; ${counted(config.n_jobs, "job")}.`,
  );
}

async function strategyFor(search: SearchContext): Promise<Strategy> {
  const { config } = search;
  const first = [...(await warmStartTrials(search)), ...config.first_trials];
  if (hasGoal(config)) return goalStrategy(search, first);
  return config.two_stage_search ? twoStages(search, first) : singleStage(config, first);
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
export async function dryRun(config: Config, { signal, onProgress }: RunOptions): Promise<DryRun> {
  const reporter = new Reporter(onProgress);
  previewStages(config);
  for (const warning of config.warnings) reporter.warn(warning);
  const workspace = new Workspace({ jobs: 1 });
  try {
    const checked = await preflight(config, workspace.pool, reporter, signal);
    const { studyInputs } = checked;
    previewStudy(config, identityOf(config, checked), reporter);
    const warm = await previewWarmStart({ config, studyInputs, pool: workspace.pool, reporter, signal });
    const stages = previewStages({ ...config, first_trials: [...warm, ...config.first_trials] });
    return {
      study: setupOf(config, checked),
      layers: checked.description.layers,
      space_size: config.space.size?.toString() ?? null,
      stages: stages.map(({ name, budget, expected = Infinity }) => {
        const trials = Math.min(budget, expected);
        return { name, trials: Number.isFinite(trials) ? trials : null };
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
