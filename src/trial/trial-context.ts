import { readFileSync } from "node:fs";
import { hostname } from "node:os";
import { type Dataset, type StoredFile, withBatchCache } from "../data/core/dataset.js";
import { openData } from "../data/open.js";
import { type MetricName, readsNextTokens } from "../evaluation/metrics/metrics.js";
import { Reference } from "../evaluation/reference.js";
import { openModel } from "../onnx/file-backed.js";
import type { Graph } from "../onnx/graph.js";
import { withoutFunctions } from "../onnx/inline-functions.js";
import { Quantizer } from "../quantization/pipeline.js";
import { loadEngine } from "../runtime/engine.js";
import { createSession, type Session, type Tensors } from "../runtime/session.js";
import { describeCpu } from "../util/cpu.js";
import { InputError } from "../util/errors.js";
import { VERSION } from "../util/files.js";
import { type CacheFolders, StepCache } from "../util/step-cache.js";
import type { Machine, StudyInputs } from "./job.js";

/** The folders and threads that a machine provides to its trials. */
export interface WorkerEnvironment {
  cache: CacheFolders;
  /** A folder that is removed when the process is done. */
  scratch: string;
  /** The number of threads that each evaluation session may use. */
  threads: number;
}

/** The first evaluation batches stay in memory up to this size, because even a pruned trial reads them. */
const KEPT_EVALUATION_BYTES = 32 * 2 ** 20;

/** A worker thread's access to a study's model and data, with the results that it caches between trials. */
export class TrialContext {
  readonly quantizer: Quantizer;
  readonly machine: Machine;
  private readonly cache: StepCache;
  private readonly references = new Map<boolean, Reference>();
  private evaluationData?: Dataset;

  constructor(
    readonly studyInputs: StudyInputs,
    readonly environment: WorkerEnvironment,
  ) {
    const { calibration, seed, runtime } = studyInputs;
    const engine = loadEngine(runtime);
    this.machine = { host: hostname(), cpu: describeCpu(), runtime: `${engine.provider} ${engine.version}` };
    this.cache = new StepCache(environment.cache, [VERSION, this.machine.cpu, this.machine.runtime]);
    this.quantizer = new Quantizer({
      identity: this.identityWith(calibration),
      loadModel: () => openModel(studyInputs.model.path),
      modelPath: studyInputs.model.path,
      sample: () => calibration && this.firstBatch(calibration, 2),
      openCalibration: calibration && ((limit, batchSize) => this.open(calibration, { limit, batchSize })),
      seed,
      runtime,
      cache: this.cache,
      scratch: environment.scratch,
    });
  }

  floatBytes(): Uint8Array {
    return readFileSync(this.studyInputs.model.path);
  }

  /** Opens a session for one pass over the data, with the same kernels that a deployment would use. */
  openSession(model: Uint8Array | string, threads = this.environment.threads): Promise<Session> {
    return createSession(model, {
      runtime: this.studyInputs.runtime,
      threads,
      shortLived: true,
    });
  }

  /** Returns the evaluation data in a fixed shuffled order, so that any prefix of it is a fair sample. */
  evaluation(): Dataset {
    const { evaluation } = this.studyInputs;
    if (!evaluation) throw new InputError("there is no evaluation data. Give it with --eval.");
    this.evaluationData ??= withBatchCache(this.open(evaluation, { shuffle: true }), KEPT_EVALUATION_BYTES);
    return this.evaluationData;
  }

  /** The float model's outputs, in the form that these metrics read. Nothing is computed until it is asked for. */
  reference(metrics: readonly MetricName[]): Reference {
    const nextTokens = readsNextTokens(metrics);
    const known = this.references.get(nextTokens);
    if (known) return known;
    const identity = this.identityWith(this.studyInputs.evaluation);
    const openSession = (): Promise<Session> => this.openSession(this.studyInputs.model.path);
    const graph = (): Graph => withoutFunctions(openModel(this.studyInputs.model.path)).graph;
    const reference = new Reference({
      identity,
      nextTokens,
      data: this.evaluation(),
      openSession,
      graph,
      cache: this.cache,
    });
    this.references.set(nextTokens, reference);
    return reference;
  }

  firstBatch(file: StoredFile, limit?: number): Tensors {
    const data = this.open(file, { limit });
    try {
      return data.batch(0).feeds;
    } finally {
      data.close();
    }
  }

  close(): void {
    this.evaluationData?.close();
  }

  private open({ path }: StoredFile, order: { shuffle?: boolean; limit?: number; batchSize?: number }): Dataset {
    const { inputs, preprocess, batchSize } = this.studyInputs;
    return openData(path, { inputs, preprocess, ...order, batchSize: order.batchSize ?? batchSize });
  }

  private identityWith(data: StoredFile | undefined): unknown {
    const { model, preprocess, batchSize } = this.studyInputs;
    return [model.hash, data?.hash, preprocess, batchSize];
  }
}
