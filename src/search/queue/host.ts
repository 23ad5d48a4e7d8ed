import { readdirSync, rmSync, statSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { hostname } from "node:os";
import { join } from "node:path";
import type { Redis } from "ioredis";
import { describeCpu } from "../../common/machine.js";
import { showBytes } from "../../common/words.js";
import { loadEngine } from "../../runtime/engine.js";
import { checkRuntime } from "../../runtime/providers.js";
import type { Evaluator } from "../evaluators/evaluator.js";
import { evaluatorHash } from "../evaluators/identity.js";
import type { Reporter } from "../events.js";
import { makeFolder, Workspace } from "../setup/workspace.js";
import type { Machine, StoredFile, TrialRunner } from "../trial/job.js";
import { LocalRunner } from "../trial/runner.js";
import type { StudyKeys } from "./keys.js";
import type { Manifest, SharedFile } from "./messages.js";
import { checkSealed } from "./sealed.js";
import { receiveFile } from "./transfer.js";
import type { Host } from "./worker.js";

const UNUSED_MS = 7 * 86_400_000;

export interface HostOptions {
  slots: number;
  threads?: number;
  /** Holds the files that were fetched, and the results of steps. Workers on one machine may share it. */
  cache: string;
  evaluator?: Evaluator;
}

function removeUnused(folder: string): void {
  for (const path of readdirSync(folder).map((name) => join(folder, name))) {
    const usedAt = statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? Infinity;
    if (Date.now() - usedAt > UNUSED_MS) rmSync(path, { recursive: true, force: true });
  }
}

/** Runs trials in this machine's pool, just as a search without a queue does. */
export class LocalHost implements Host {
  readonly slots: number;
  private readonly workspace: Workspace;
  private readonly files: string;

  constructor(
    private readonly redis: Redis,
    private readonly options: HostOptions,
    private readonly reporter: Reporter,
  ) {
    const { slots, threads, cache } = options;
    this.slots = slots;
    this.files = join(cache, "files");
    makeFolder(this.files);
    this.workspace = new Workspace({ folder: cache, jobs: slots, threads });
  }

  async examine({ evaluator: wanted, materials: { runtime } }: Manifest): Promise<Machine> {
    const { evaluator } = this.options;
    if (wanted && !evaluator) {
      throw new Error("the study has an evaluator, and the worker was started without one. Give it --evaluator.");
    }
    if (wanted && evaluator && wanted !== evaluatorHash(evaluator)) {
      throw new Error("the worker's --evaluator differs from the study's. Give it a copy of the same file.");
    }
    await checkRuntime(runtime, "runtime");
    const { provider, version } = loadEngine(runtime);
    return { host: hostname(), cpu: describeCpu(), runtime: `${provider} ${version}` };
  }

  async prepare({ materials, evaluator }: Manifest, keys: StudyKeys): Promise<TrialRunner> {
    const { pool } = this.workspace;
    let fetchedBytes = 0;
    const receive = async (file: SharedFile): Promise<StoredFile> => {
      const { fetched, ...stored } = await receiveFile(this.redis, keys.file(file.hash), file, this.files);
      if (fetched) fetchedBytes += file.size;
      return stored;
    };
    for (const folder of [this.files, pool.site.cache.results]) removeUnused(folder);
    const model = await receive(materials.model);
    checkSealed(await readFile(model.path));
    const calibration = materials.calibration && (await receive(materials.calibration));
    const evaluation = materials.evaluation && (await receive(materials.evaluation));
    if (fetchedBytes > 0) this.reporter.note(`Fetched ${showBytes(fetchedBytes)} of model and data.`);
    const local = { ...materials, model, calibration, evaluation };
    return new LocalRunner(pool, local, evaluator ? this.options.evaluator : undefined);
  }

  close(): Promise<void> {
    return this.workspace.close();
  }
}
