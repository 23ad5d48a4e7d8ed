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
  /** How many samples count. */
  size: number;
  /** How many the feeds hold: more than `size` when the last sample was repeated to fill a fixed batch. */
  rows: number;
  /** `size` × labels per sample. */
  labels?: Float64Array;
  /**
   * The data's other arrays, for custom evaluators: `size` samples of each, or the whole array if it isn't per sample.
   * Read from disk on first use, so use it before closing the dataset. Not enumerable: copying a batch leaves it out.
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

/** Frees a batch's feeds unless it is kept. Left to the collector, those of a long pass pile up by the hundred MB. */
export function finishWith(batch: Batch): void {
  if (!keptBatches.has(batch)) discard(Object.values(batch.feeds));
}

/** The same data, of which the batches first read stay in memory, up to a number of bytes. Don't change a batch. */
export function keepingBatches(data: Dataset, budgetBytes: number): Dataset {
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

/*
 * What goes to a trial and what comes back. All of it is plain data, so a trial can run in a thread or elsewhere.
 */

export interface StoredFile {
  path: string;
  /** The SHA-256 of its content. */
  hash: string;
}
