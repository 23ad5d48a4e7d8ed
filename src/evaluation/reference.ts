// Runs the float model once on the evaluation data, and caches its outputs for every trial to compare with.

import { randomBytes } from "node:crypto";
import { closeSync, openSync, readSync, renameSync, rmSync, statSync, writeFileSync } from "node:fs";
import { type Dataset, releaseBatch } from "../data/core/dataset.js";
import { bytesOf, type ElementType, tensorFromBytes } from "../onnx/tensor.js";
import { discard, type Session, type Tensors } from "../runtime/session.js";
import type { Control } from "../util/control.js";
import { InputError } from "../util/errors.js";
import { type StepCache, shardsOf } from "../util/step-cache.js";
import { asFloats, type OutputHints, sampleAxesOf } from "./output-pairs.js";

interface StoredOutput {
  name: string;
  type: ElementType;
  dims: readonly number[];
  sampleAxes?: readonly number[];
  /** Whether every value is between 0 and 1. Only the first output has this field. */
  probabilities?: boolean;
  offset: number;
  bytes: number;
}

/** Where each output of each batch is in a shard's file: [batches][outputs]. */
type ShardIndex = StoredOutput[][];

interface StoredBatch {
  path: string;
  outputs: StoredOutput[];
}

/** The float model's outputs on the evaluation data. They stay on disk, so memory does not grow with the data. */
export class Reference {
  private buffers: Uint8Array[] = [];
  readonly hints: OutputHints;

  constructor(private readonly batches: readonly StoredBatch[]) {
    const [{ outputs }] = batches;
    const logits = batches.some((batch) => batch.outputs[0].probabilities === false);
    this.hints = {
      first: outputs[0].name,
      axes: Object.fromEntries(outputs.map(({ name, sampleAxes }) => [name, sampleAxes])),
      threshold: logits ? 0 : 0.5,
    };
  }

  get outputNames(): string[] {
    return this.batches[0].outputs.map(({ name }) => name);
  }

  /** Reads the outputs of one batch. The tensors share buffers, so they are valid only until the next call. */
  outputs(index: number): Tensors {
    const { path, outputs } = this.batches[index];
    const file = openSync(path, "r");
    try {
      this.buffers = outputs.map(({ bytes }, at) =>
        this.buffers[at]?.length >= bytes ? this.buffers[at] : new Uint8Array(bytes),
      );
      return Object.fromEntries(
        outputs.map(({ name, type, dims, offset, bytes }, at) => {
          if (readSync(file, this.buffers[at], 0, bytes, offset) < bytes)
            throw new Error(`${path} is cut short. Delete it.`);
          return [name, tensorFromBytes(type, dims, this.buffers[at].subarray(0, bytes))];
        }),
      );
    } finally {
      closeSync(file);
    }
  }
}

export interface ReferenceJob {
  /** The cache key, which must cover the model, the data, its batching and the runtime. */
  identity: unknown;
  data: Dataset;
  openSession(): Promise<Session>;
  cache: StepCache;
  control: Control;
}

/** The runtime's Sigmoid is an approximation, so it can fall slightly outside [0, 1]. */
const OVERSHOOT = 1e-5;

export function areProbabilities(values: Float32Array): boolean {
  for (let at = 0; at < values.length; at++) if (values[at] < -OVERSHOOT || values[at] > 1 + OVERSHOOT) return false;
  return true;
}

async function writeShard(path: string, session: Session, batches: number[], job: ReferenceJob): Promise<ShardIndex> {
  const names = session.outputs.filter(({ type }) => type && type !== "string").map(({ name }) => name);
  if (names.length === 0) throw new InputError("the model has no numeric output to compare. Give a search_evaluator.");
  const axes = sampleAxesOf(session);
  const partial = `${path}.${randomBytes(4).toString("hex")}.partial`;
  const file = openSync(partial, "w");
  try {
    const stored: ShardIndex = [];
    let offset = 0;
    for (const index of batches) {
      job.control.check();
      job.control.progress("running the float model", index, job.data.batchCount);
      const batch = job.data.batch(index);
      const results = await session.run(batch.feeds, names);
      releaseBatch(batch);
      const outputs = names.map((name) => {
        const { type, dims, data } = results[name];
        writeFileSync(file, bytesOf({ data }));
        const bytes = data.byteLength;
        offset += bytes;
        const probabilities = name === names[0] ? areProbabilities(asFloats(results[name])) : undefined;
        return { name, type, dims, probabilities, sampleAxes: axes[name], offset: offset - bytes, bytes };
      });
      stored.push(outputs);
      discard(Object.values(results));
    }
    renameSync(partial, path);
    return stored;
  } finally {
    closeSync(file);
    rmSync(partial, { force: true });
  }
}

/** Computes the reference or finds it in the cache. Threads that ask at the same time share the work. */
export async function computeReference(job: ReferenceJob): Promise<Reference> {
  const { identity, data, cache, control } = job;
  const shards = shardsOf(data.batchCount).map((batches) => ({ identity, batches }));
  const paths = shards.map((shard) => cache.pathFor("outputs", shard));
  shards.forEach((shard, index) => {
    // If a shard's outputs file is gone, drop its cached index too, so that both are computed again.
    if (!statSync(paths[index], { throwIfNoEntry: false })) rmSync(cache.pathFor("reference", shard), { force: true });
  });
  let session: Session | undefined;
  try {
    const indexes = await cache.share("reference", shards, control, async (shard) => {
      session ??= await job.openSession();
      return writeShard(cache.pathFor("outputs", shard), session, shard.batches, job);
    });
    return new Reference(indexes.flatMap((index, shard) => index.map((outputs) => ({ path: paths[shard], outputs }))));
  } finally {
    await session?.release();
  }
}
