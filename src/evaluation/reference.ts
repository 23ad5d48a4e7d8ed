// The float model's outputs on the evaluation data, which every trial is compared with. They are computed in shards, by
// whichever thread first needs them, and stay on disk, so memory does not grow with the data.

import { randomBytes } from "node:crypto";
import { closeSync, openSync, readSync, renameSync, rmSync, statSync, writeFileSync } from "node:fs";
import { type Dataset, releaseBatch } from "../data/core/dataset.js";
import type { Graph } from "../onnx/graph.js";
import { bytesOf, type ElementType, tensorFromBytes } from "../onnx/tensor.js";
import { discard, type Session, type Tensors } from "../runtime/session.js";
import type { Control } from "../util/control.js";
import { InputError } from "../util/errors.js";
import type { StepCache } from "../util/step-cache.js";
import { asFloats } from "./difference.js";
import { nextTokenLogProbs } from "./next-tokens.js";
import { hintsOf, type OutputHints, scoredOutputs } from "./output-pairs.js";

interface StoredOutput {
  name: string;
  type: ElementType;
  dims: readonly number[];
  offset: number;
  bytes: number;
}

interface ShardIndex {
  /** Where each output of each batch is in the shard's file: [batches][outputs]. */
  batches: StoredOutput[][];
  hints: OutputHints;
  /** Whether every value of the first output is between 0 and 1. */
  probabilities: boolean;
}

export interface ReferenceSource {
  /** The cache key, which must cover the model, the data, its batching and the runtime. */
  identity: unknown;
  data: Dataset;
  /** Whether to store only the next tokens' log-probabilities: one number a token, in place of the whole vocabulary. */
  nextTokens?: boolean;
  openSession(): Promise<Session>;
  /** The graph that the session runs. */
  graph(): Graph;
  cache: StepCache;
}

/** Each shard adds a quarter to the batches before it. So a few batches cost little, and many make few files. */
function growingShards(batchCount: number): { from: number; to: number }[] {
  const shards = [];
  for (let from = 0, to = 1; from < batchCount; from = to, to += Math.ceil(to / 4)) {
    shards.push({ from, to: Math.min(to, batchCount) });
  }
  return shards;
}

export class Reference {
  private readonly shards: { identity: unknown; from: number; to: number }[];
  private readonly indexes: ShardIndex[] = [];
  private readonly batches: { path: string; outputs: StoredOutput[] }[] = [];
  private buffers: Uint8Array[] = [];

  constructor(private readonly source: ReferenceSource) {
    const identity = [source.identity, source.nextTokens ?? false];
    this.shards = growingShards(source.data.batchCount).map((range) => ({ identity, ...range }));
  }

  /** Computes the first `batchCount` batches or finds them in the cache. Threads that ask together share the work. */
  async prepare(batchCount: number, control: Control): Promise<void> {
    const { cache, openSession } = this.source;
    const known = this.indexes.length;
    const shards = this.shards.slice(known).filter(({ from }) => from < batchCount);
    const paths = shards.map((shard) => cache.pathFor("outputs", shard));
    shards.forEach((shard, at) => {
      // If a shard's outputs file is gone, drop its cached index too, so that both are computed again.
      if (!statSync(paths[at], { throwIfNoEntry: false })) rmSync(cache.pathFor("reference", shard), { force: true });
    });
    let session: Session | undefined;
    try {
      const indexes = await cache.share("reference", shards, control, async (shard) => {
        session ??= await openSession();
        return writeShard(cache.pathFor("outputs", shard), session, shard, this.source, control);
      });
      this.indexes.push(...indexes);
      for (const [at, { batches }] of indexes.entries()) {
        for (const outputs of batches) this.batches.push({ path: paths[at], outputs });
      }
    } finally {
      await session?.release();
    }
  }

  /** How to read the outputs. The threshold of a binary score is 0.5 only if no sample shows it to be a logit. */
  async hints(control: Control, withThreshold = true): Promise<OutputHints> {
    await this.prepare(1, control);
    const { hints } = this.indexes[0];
    if (!withThreshold) return hints;
    if (this.indexes[0].probabilities) await this.prepare(Infinity, control);
    return { ...hints, threshold: this.indexes.every(({ probabilities }) => probabilities) ? 0.5 : 0 };
  }

  /** Reads the outputs of one batch. The tensors share buffers, so they are valid only until the next call. */
  async outputs(index: number, control: Control): Promise<Tensors> {
    // Computing well ahead saves opening the float model again and again.
    if (index >= this.batches.length) await this.prepare(4 * index + 1, control);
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

/** The runtime's Sigmoid is an approximation, so it can fall slightly outside [0, 1]. */
const OVERSHOOT = 1e-5;

export function areProbabilities(values: Float32Array): boolean {
  for (let at = 0; at < values.length; at++) if (values[at] < -OVERSHOOT || values[at] > 1 + OVERSHOOT) return false;
  return true;
}

async function writeShard(
  path: string,
  session: Session,
  { from, to }: { from: number; to: number },
  { data, nextTokens, graph }: ReferenceSource,
  control: Control,
): Promise<ShardIndex> {
  const scored = scoredOutputs(session.outputs);
  if (scored.length === 0)
    throw new InputError("the model has no tensor among its outputs to compare. Give a search_evaluator.");
  const [first] = scored;
  const names = nextTokens ? [first] : scored;
  // Only the first shard's hints are read.
  const hints = from === 0 ? { ...hintsOf(session, graph()), first, nextTokens } : {};
  const stored: ShardIndex = { batches: [], hints, probabilities: true };
  const partial = `${path}.${randomBytes(4).toString("hex")}.partial`;
  const file = openSync(partial, "w");
  try {
    let offset = 0;
    for (let index = from; index < to; index++) {
      control.check();
      control.progress("running the float model", index, data.batchCount);
      const batch = data.batch(index);
      const results = await session.run(batch.feeds, names);
      const scores = asFloats(results[first]);
      stored.probabilities &&= areProbabilities(scores);
      const kept = nextTokens ? { [first]: nextTokenLogProbs(scores, results[first].dims, batch.feeds) } : results;
      releaseBatch(batch);
      const outputs = names.map((name) => {
        const { type, dims } = kept[name];
        const bytes = bytesOf(kept[name]);
        writeFileSync(file, bytes);
        offset += bytes.length;
        return { name, type, dims, offset: offset - bytes.length, bytes: bytes.length };
      });
      stored.batches.push(outputs);
      discard(Object.values(results));
    }
    renameSync(partial, path);
    return stored;
  } finally {
    closeSync(file);
    rmSync(partial, { force: true });
  }
}
