import { createRandom, permutation } from "../common/random.js";
import { type PackIndex, recordBytes } from "./format.js";

/** Which samples make up each batch. */
export interface Plan {
  samples: number;
  batchCount: number;
  batch(index: number): PlannedBatch;
}

export interface PlannedBatch {
  layout: number;
  /** Of each sample's record in the file. */
  offsets: number[];
}

interface Run {
  layout: number;
  samples: number;
  stride: number;
  offset: number;
  firstSample: number;
  firstBatch: number;
}

/** `sizes` holds the batch size for each layout. In file order, the plan takes no memory per sample. */
export function planBatches(index: PackIndex, sizes: number[], limit: number, shuffle: boolean): Plan {
  const strides = index.layouts.map(recordBytes);
  const runs: Run[] = [];
  let [offset, firstSample, firstBatch] = [0, 0, 0];
  for (const [layout, stored] of index.runs) {
    const samples = Math.min(stored, limit - firstSample);
    if (samples <= 0) break;
    runs.push({ layout, samples, stride: strides[layout], offset, firstSample, firstBatch });
    offset += samples * strides[layout];
    firstSample += samples;
    firstBatch += Math.ceil(samples / sizes[layout]);
  }
  if (shuffle) return shuffledPlan(runs, sizes, firstSample);
  const batch = (number: number): PlannedBatch => {
    const run = runHolding(runs, "firstBatch", number);
    const first = (number - run.firstBatch) * sizes[run.layout];
    const length = Math.min(sizes[run.layout], run.samples - first);
    return { layout: run.layout, offsets: Array.from({ length }, (_, at) => run.offset + (first + at) * run.stride) };
  };
  return { samples: firstSample, batchCount: firstBatch, batch };
}

/** Deals the samples, in one fixed random order, each to the unfilled batch of its layout. */
function shuffledPlan(runs: Run[], sizes: number[], samples: number): Plan {
  const batches: PlannedBatch[] = [];
  const unfilled = new Map<number, PlannedBatch>();
  for (const sample of permutation(samples, createRandom("sample order"))) {
    const { layout, offset, firstSample, stride } = runHolding(runs, "firstSample", sample);
    let batch = unfilled.get(layout);
    if (!batch) {
      batch = { layout, offsets: [] };
      batches.push(batch);
      unfilled.set(layout, batch);
    }
    if (batch.offsets.push(offset + (sample - firstSample) * stride) === sizes[layout]) unfilled.delete(layout);
  }
  return { samples, batchCount: batches.length, batch: (number) => batches[number] };
}

function runHolding(runs: Run[], key: "firstSample" | "firstBatch", number: number): Run {
  let [low, high] = [0, runs.length - 1];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (runs[middle][key] <= number) low = middle;
    else high = middle - 1;
  }
  return runs[low];
}
