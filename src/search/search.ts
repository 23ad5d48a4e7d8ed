import { setMaxListeners } from "node:events";
import { existsSync, rmSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { explainDiskError } from "../common/errors.js";
import { counted } from "../common/words.js";
import type { Store } from "../store/store.js";
import type { Config } from "./config/config.js";
import { settingsOf } from "./config/settings.js";
import type { Search } from "./context.js";
import { Deadline } from "./deadline.js";
import { Reporter, type SearchEvent } from "./events.js";
import { runStages } from "./loop/run-stages.js";
import type { Coordinator } from "./queue/coordinator.js";
import { FILES, type StudyLocation } from "./results/files.js";
import { writeNote } from "./results/notes.js";
import { scoreFloat } from "./setup/baseline.js";
import { type Checked, preflight } from "./setup/preflight.js";
import { setupOf } from "./setup/record.js";
import { identityOf, openStudy } from "./setup/storage.js";
import { makeFolder, unmakeFolder, Workspace } from "./setup/workspace.js";
import { previewStages, strategyFor } from "./stages/strategies.js";
import { LocalRunner } from "./trial/runner.js";

export interface RunOptions {
  /** Stops the search cleanly; it can be resumed. */
  signal?: AbortSignal;
  onProgress?(event: SearchEvent): void;
}

function begin(search: Search, checked: Checked, identity: Record<string, string>): void {
  const { config, store, reporter, materials } = search;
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
      `evaluation samples in batches of ${materials.batchSize}; ${counted(config.n_jobs, "job")}.`,
  );
}

/**
 * Runs or resumes a study. `conclude` is called at the end, while the study is still locked.
 * Throws `Cancelled` only if it is stopped before it could begin.
 */
export async function runSearch<Result>(
  config: Config,
  options: RunOptions,
  conclude: (store: Store, location: StudyLocation) => Result,
): Promise<Result> {
  const started = performance.now();
  const { output_dir: folder, temp_dir } = config;
  const location = { folder, database: join(folder, config.study_storage_db) };
  const temp = temp_dir ?? join(folder, ".temp");
  const reporter = new Reporter(options.onProgress);
  previewStages(config);
  for (const warning of config.warnings) reporter.warn(warning);
  const deadline = new Deadline(config.timeout);
  const signal = AbortSignal.any([deadline.signal, ...(options.signal ? [options.signal] : [])]);
  setMaxListeners(0, signal);
  let workspace: Workspace | undefined;
  let store: Store | undefined;
  let coordinator: Coordinator | undefined;
  let created: string | undefined;
  let finished = false;
  try {
    const { queue, n_jobs } = config;
    if (queue) coordinator = await (await import("./queue/coordinator.js")).coordinate(queue, config, reporter, signal);
    created = makeFolder(folder);
    // With a queue, n_jobs counts trials on other machines.
    const jobs = queue ? Math.min(n_jobs, availableParallelism()) : n_jobs;
    workspace = new Workspace({ folder: temp, jobs, threads: config.threads });
    const { pool } = workspace;
    const checked = await preflight(config, pool, reporter, signal);
    const { materials, modelHash, job } = checked;
    const identity = identityOf(config, checked);
    store = openStudy(config, identity, reporter);
    const runner =
      (await coordinator?.open({ materials, store, pool, machine: checked.description.machine })) ??
      new LocalRunner(pool, materials, config.search_evaluator);
    const opening = { config, materials, modelHash, store, pool, runner, job, reporter, signal };
    const samples = checked.evaluation?.samples ?? 0;
    const search: Search = { ...opening, samples, ...(await scoreFloat(opening, checked.modelBytes)) };
    const strategy = await strategyFor(search);
    begin(search, checked, identity);
    finished = (await runStages(search, strategy, deadline, started)) !== "interrupted";
    return conclude(store, location);
  } catch (error) {
    const places = temp_dir ? `${folder} or ${temp_dir}` : folder;
    throw explainDiskError(error, places, "Finished trials are kept: fix that, and run the same command again.");
  } finally {
    deadline.cancel();
    await Promise.all([coordinator?.close(), workspace?.close()]);
    if (finished && !temp_dir) rmSync(temp, { recursive: true, force: true });
    // Bad input leaves nothing behind.
    if (created && !existsSync(location.database)) {
      rmSync(join(folder, ".temp"), { recursive: true, force: true });
      unmakeFolder(folder, created);
    }
    store?.close();
  }
}
