import { discard } from "../runtime/discard.js";
import type { Batch, Dataset } from "./dataset.js";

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
