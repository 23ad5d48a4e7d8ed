// Splits a batch of padded sequences into small ones without most of the padding. The model then computes less, and the
// activations of one run stay small.

import type { Batch } from "../../../data/core/dataset.js";
import type { ValueInfo } from "../../../onnx/graph.js";
import { attentionMaskOf } from "../../../onnx/task.js";
import { bytesOf, numbersOf, type Tensor, tensorFromBytes } from "../../../onnx/tensor.js";

/** Matrix products reach their full speed with about this many rows. */
const POSITIONS = 256;

export type BatchFeeds = Pick<Batch, "feeds" | "size" | "rows">;

/** The first `length` positions of the given sequences of a tensor [batch, sequence]. */
function takeSequences(tensor: Tensor, sequences: readonly number[], length: number): Tensor {
  const [bytes, size] = [bytesOf(tensor), tensor.data.BYTES_PER_ELEMENT];
  const taken = new Uint8Array(sequences.length * length * size);
  for (const [at, sequence] of sequences.entries()) {
    const start = sequence * tensor.dims[1] * size;
    taken.set(bytes.subarray(start, start + length * size), at * length * size);
  }
  return tensorFromBytes(tensor.type, [sequences.length, length], taken);
}

/** Returns the batch as it is, unless every input is [batch, sequence] with both sizes free, and one is a mask of 0 and 1. */
export function shortBatches(inputs: readonly ValueInfo[], batch: Batch): BatchFeeds[] {
  const mask = batch.feeds[attentionMaskOf(inputs) ?? ""];
  const fits = ({ name, type, shape }: ValueInfo): boolean =>
    type !== "string" &&
    shape?.length === 2 &&
    shape.every((size) => typeof size === "string") &&
    `${batch.feeds[name].dims}` === `${mask.dims}`;
  if (!mask || !inputs.every(fits)) return [batch];
  const [values, [count, padded]] = [numbersOf(mask), mask.dims];
  const lengths = Array.from(
    { length: count },
    (_, at) => values.slice(at * padded, (at + 1) * padded).lastIndexOf(1) + 1,
  );
  if (lengths.includes(0) || values.some((value) => value !== 0 && value !== 1)) return [batch];
  const waiting = [...lengths.keys()].sort((a, b) => lengths[b] - lengths[a]);
  const parts: BatchFeeds[] = [];
  while (waiting.length > 0) {
    const length = lengths[waiting[0]];
    const sequences = waiting.splice(0, Math.ceil(POSITIONS / length));
    const feeds = inputs.map(({ name }) => [name, takeSequences(batch.feeds[name], sequences, length)]);
    parts.push({ feeds: Object.fromEntries(feeds), size: sequences.length, rows: sequences.length });
  }
  return parts;
}
