import type { Tensor } from "../../onnx/tensor.js";
import { discard } from "../../runtime/session.js";

/** Float inputs become `(x * scale - mean) / std`; mean and std may be per channel. */
export interface Preprocess {
  scale?: number;
  mean?: number | number[];
  std?: number | number[];
}

export type Extras = Record<string, Tensor | string[]>;

export interface Batch {
  /** A tensor for each of the model's inputs, preprocessed and of the input's type. */
  feeds: Record<string, Tensor>;
  /** The number of real samples, without padding. */
  size: number;
  /** The number of samples in the feeds. It exceeds `size` when the last sample is repeated to fill a fixed batch. */
  rows: number;
  /** The labels, with shape [size, labels per sample]. */
  labels?: Float64Array;
  /**
   * The data's other arrays, for custom evaluators: `size` samples of each, or the whole array if it isn't per sample.
   * They are read from disk on first use, so use them before closing the dataset. The property is not enumerable, so a
   * copy of the batch lacks it.
   */
  readonly extras?: Extras;
}

/** Batches in a fixed order, read from disk as they are asked for. */
export interface Dataset {
  readonly samples: number;
  readonly batchCount: number;
  readonly hasLabels: boolean;
  batch(index: number): Batch;
  close(): void;
}

const keptBatches = new WeakSet<Batch>();

/** Frees the feeds of a batch that is not cached. Left to the garbage collector, they pile up by hundreds of MB. */
export function releaseBatch(batch: Batch): void {
  if (!keptBatches.has(batch)) discard(Object.values(batch.feeds));
}

/** Keeps the first batches read in memory, up to `budgetBytes`. Callers share them, so must not change them. */
export function withBatchCache(data: Dataset, budgetBytes: number): Dataset {
  const kept = new Map<number, Batch>();
  let room = budgetBytes;
  const batch = (index: number): Batch => {
    const known = kept.get(index);
    if (known) return known;
    const read = data.batch(index);
    room -= Object.values(read.feeds).reduce((sum, tensor) => sum + tensor.data.byteLength, 0);
    if (room < 0) return read;
    kept.set(index, read);
    keptBatches.add(read);
    return read;
  };
  return { ...data, batch };
}

export interface StoredFile {
  path: string;
  /** The SHA-256 of the file's content. */
  hash: string;
}
