import type { Tensor } from "../onnx/tensor.js";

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
