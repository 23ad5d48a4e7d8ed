import { readdirSync, rmSync, statSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { hostname } from "node:os";
import { join } from "node:path";
import { fromBinary, isMessage } from "@bufbuild/protobuf";
import type { Redis } from "ioredis";
import { ModelProtoSchema, NodeProtoSchema, TensorProto_DataLocation, TensorProtoSchema } from "onnx-buf";
import type { StoredFile } from "../../data/core/dataset.js";
import type { Evaluator } from "../../evaluation/evaluators/evaluator.js";
import { evaluatorHash } from "../../evaluation/evaluators/run-evaluator.js";
import { loadEngine } from "../../runtime/engine.js";
import { checkRuntime } from "../../runtime/session.js";
import type { Machine } from "../../trial/job.js";
import { describeCpu } from "../../util/cpu.js";
import { makeFolder } from "../../util/files.js";
import { isCacheFile } from "../../util/step-cache.js";
import { showBytes } from "../../util/words.js";
import type { Reporter } from "../events.js";
import { LocalRunner } from "../local/local-runner.js";
import { Workspace } from "../local/pool.js";
import type { TrialRunner } from "../runner.js";
import type { StudyKeys } from "./connection.js";
import type { Manifest, SharedFile } from "./messages.js";
import { receiveFile } from "./transfer.js";
import type { Host } from "./worker-server.js";

const CACHE_EXPIRY_MS = 7 * 86_400_000;

interface HostOptions {
  slots: number;
  threads?: number;
  /** The folder for downloaded files and cached step results. Workers on one machine may share it. */
  cache: string;
  evaluator?: Evaluator;
}

function removeUnused(folder: string): void {
  const isOwn = (name: string): boolean => isCacheFile(name) || /^[0-9a-f]{64}/.test(name);
  for (const path of readdirSync(folder)
    .filter(isOwn)
    .map((name) => join(folder, name))) {
    const usedAt = statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? Infinity;
    if (Date.now() - usedAt > CACHE_EXPIRY_MS) rmSync(path, { recursive: true, force: true });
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

  async examine({ evaluator: wanted, studyInputs: { runtime } }: Manifest): Promise<Machine> {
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

  async prepare({ studyInputs, evaluator }: Manifest, keys: StudyKeys): Promise<TrialRunner> {
    const { pool } = this.workspace;
    let fetchedBytes = 0;
    const receive = async (file: SharedFile): Promise<StoredFile> => {
      const { fetched, ...stored } = await receiveFile(this.redis, keys.file(file.hash), file, this.files);
      if (fetched) fetchedBytes += file.size;
      return stored;
    };
    for (const folder of [this.files, pool.environment.cache.results]) removeUnused(folder);
    const model = await receive(studyInputs.model);
    checkSelfContained(await readFile(model.path));
    const calibration = studyInputs.calibration && (await receive(studyInputs.calibration));
    const evaluation = studyInputs.evaluation && (await receive(studyInputs.evaluation));
    if (fetchedBytes > 0) this.reporter.note(`Fetched ${showBytes(fetchedBytes)} of model and data.`);
    const local = { ...studyInputs, model, calibration, evaluation };
    return new LocalRunner(pool, local, evaluator ? this.options.evaluator : undefined);
  }

  close(): Promise<void> {
    return this.workspace.close();
  }
}

/** Operators that make a provider load a file that they name. */
const FILE_OPERATORS = ["EPContext", "Snpe"];

function namesFile(part: unknown): boolean {
  if (isMessage(part, TensorProtoSchema)) {
    return part.dataLocation !== TensorProto_DataLocation.DEFAULT || part.externalData.length > 0;
  }
  if (isMessage(part, NodeProtoSchema) && FILE_OPERATORS.includes(part.opType)) return true;
  return (Array.isArray(part) || isMessage(part)) && Object.values(part).some(namesFile);
}

/**
 * Throws unless the bytes are an ONNX model that refers to no other file, even in a subgraph or a function. The runtime
 * would read such a file, and the worker would then send its content back as weights.
 */
export function checkSelfContained(bytes: Uint8Array): void {
  // ONNX Runtime loads a file with this magic number in its own ORT format, which this check can't inspect.
  if (Buffer.from(bytes.subarray(4, 8)).toString("latin1") === "ORTM") throw new Error("its model is not ONNX");
  if (namesFile(fromBinary(ModelProtoSchema, bytes))) throw new Error("its model refers to other files");
}
