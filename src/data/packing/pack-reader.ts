import { closeSync } from "node:fs";
import { type Tensor, tensorFromBytes } from "../../onnx/tensor.js";
import { createRandom, permutation } from "../../util/random.js";
import { openToRead, readAt, readInto } from "../core/bytes.js";
import type { Extras } from "../core/dataset.js";
import {
  damagedPack,
  type Field,
  fieldBytes,
  isInHeap,
  isInRecord,
  type Layout,
  type PackIndex,
  POINTER_BYTES,
  parseJson,
  readIndex,
  recordBytes,
} from "./pack-format.js";

/** Reads the stored bytes of samples from a pack (see pack-format.ts). Results never share memory. */
export class PackReader {
  readonly index: ReturnType<typeof readIndex>;
  private file: number | undefined;

  constructor(private readonly path: string) {
    this.file = openToRead(path);
    try {
      this.index = readIndex(this.file, path);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Returns the bytes of each numeric input and of the labels, for the records at `offsets`. */
  fields(layout: Layout, offsets: number[]): Map<Field, Uint8Array> {
    const stride = recordBytes(layout);
    const records = this.records(offsets, stride);
    const fields = new Map<Field, Uint8Array>();
    let start = 0;
    for (const field of layout.filter(isInRecord)) {
      fields.set(field, gather(records, stride, start, fieldBytes(field)));
      start += fieldBytes(field);
    }
    for (const field of layout) {
      if (field.role === "input" && field.type !== "string" && field.shared)
        fields.set(field, this.heapValues([field], field.shared)[0]);
    }
    return fields;
  }

  extras(layout: Layout, offsets: number[]): Extras {
    return this.fromHeap(
      layout,
      offsets,
      layout.filter(({ role }) => role === "extra"),
    );
  }

  /** Returns the strings of a text input, sample after sample. */
  strings(layout: Layout, offsets: number[], field: Field): string[] {
    return this.fromHeap(layout, offsets, [field])[field.name] as string[];
  }

  private fromHeap(layout: Layout, offsets: number[], fields: Field[]): Extras {
    const perSample = layout.filter(isInHeap);
    const pointerAt = recordBytes(layout) - POINTER_BYTES;
    const samples = (perSample.length ? offsets : []).map((offset) => {
      const pointer = readAt(this.descriptor, offset + pointerAt, POINTER_BYTES);
      return this.heapValues(perSample, [pointer.readDoubleLE(0), pointer.readDoubleLE(8)]);
    });
    const extra = (field: Field): Tensor | string[] => {
      if (field.shared) return this.decode(field, field.dims, this.heapValues([field], field.shared));
      const values = samples.map((sample) => sample[perSample.indexOf(field)]);
      return this.decode(field, [offsets.length, ...field.dims], values);
    };
    return Object.fromEntries(fields.map((field) => [field.name, extra(field)]));
  }

  close(): void {
    if (this.file !== undefined) closeSync(this.file);
    this.file = undefined;
  }

  private get descriptor(): number {
    // Never reuse a closed descriptor: the system may have given its number to another file.
    if (this.file === undefined) throw new Error(`The dataset ${this.path} is closed.`);
    return this.file;
  }

  /** Reads the records at `offsets`, with one read for each run of adjacent records. */
  private records(offsets: number[], stride: number): Uint8Array {
    const records = new Uint8Array(offsets.length * stride);
    for (let first = 0, end = 1; first < offsets.length; first = end++) {
      while (offsets[end] === offsets[end - 1] + stride) end++;
      const target = records.subarray(first * stride, end * stride);
      if (readInto(this.descriptor, target, offsets[first]) < target.length) throw damagedPack(this.path, "it shrank");
    }
    return records;
  }

  private heapValues(fields: Field[], [offset, length]: [number, number]): Buffer[] {
    const { heapStart, heapBytes } = this.index;
    const isInside = [offset, length, heapBytes - offset - length].every((n) => Number.isInteger(n) && n >= 0);
    if (!isInside) throw damagedPack(this.path, "a value lies outside the file");
    let rest = readAt(this.descriptor, heapStart + offset, length);
    return fields.map((field) => {
      const size = rest.length < 4 ? Number.NaN : rest.readUInt32LE(0);
      if (!(4 + size <= rest.length) || (field.type !== "string" && size !== fieldBytes(field))) {
        throw damagedPack(this.path, "a value has the wrong size");
      }
      const value = Buffer.from(new Uint8Array(rest.subarray(4, 4 + size)).buffer);
      rest = rest.subarray(4 + size);
      return value;
    });
  }

  private decode({ type }: Field, dims: number[], values: Buffer[]): Tensor | string[] {
    if (type !== "string") return tensorFromBytes(type, dims, new Uint8Array(Buffer.concat(values)));
    const strings = values.flatMap(parseJson);
    if (strings.every((text) => typeof text === "string")) return strings;
    throw damagedPack(this.path, "its text is malformed");
  }
}

/** Concatenates the `length` bytes at `start` of each record. */
function gather(records: Uint8Array, stride: number, start: number, length: number): Uint8Array {
  if (length === stride) return records;
  const bytes = new Uint8Array((records.length / stride) * length);
  for (let from = start, to = 0; to < bytes.length; from += stride, to += length) {
    bytes.set(records.subarray(from, from + length), to);
  }
  return bytes;
}

/** Says which samples make up each batch. */
export interface BatchPlan {
  samples: number;
  batchCount: number;
  batch(index: number): PlannedBatch;
}

interface PlannedBatch {
  layout: number;
  /** The offset in the file of each sample's record. */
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

/** Groups samples into batches. `sizes` holds each layout's batch size. Only shuffling takes memory per sample. */
export function planBatches(index: PackIndex, sizes: number[], limit: number, shuffle: boolean): BatchPlan {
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

/** Takes the samples in one fixed random order, and adds each to the unfilled batch of its layout. */
function shuffledPlan(runs: Run[], sizes: number[], samples: number): BatchPlan {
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
