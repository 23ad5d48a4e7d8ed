// The file format of a pack: records, heap, index (JSON), the index's length (uint32), MAGIC. Numbers are
// little-endian. Each sample has one record, whose size its layout fixes. The record holds the numeric inputs and
// labels, and then the offset and length (two doubles) of any text and extras in the heap, so reading numbers never
// touches those. In the heap, each field is a uint32 length and that many bytes, and text is a JSON array.

import { fstatSync } from "node:fs";
import type { ValueInfo } from "../../onnx/graph.js";
import { elementCount } from "../../onnx/tensor.js";
import { InputError } from "../../util/errors.js";
import { isObject } from "../../util/json.js";
import { isNumberType, type NumberType, sizeOfType } from "../core/array.js";
import { readAt } from "../core/bytes.js";

export const MAGIC = "QSPACK01";
export const POINTER_BYTES = 16;
const MAX_INDEX_BYTES = 2 ** 28;

export interface Field {
  name: string;
  role: "input" | "labels" | "extra";
  type: NumberType | "string";
  /** The shape of one sample. */
  dims: number[];
  /** The position of the batch axis among `dims`, or null if there is none. */
  axis: number | null;
  /** The offset and length in the heap of a value that all samples of this layout share. */
  shared?: [number, number];
}

/** The fields of a sample. Only samples with the same layout can share a batch. */
export type Layout = Field[];

export interface PackIndex {
  layouts: Layout[];
  /** The samples in file order, as runs that each have one layout. */
  runs: [layout: number, samples: number][];
}

export function fieldBytes({ type, dims }: Field): number {
  return type === "string" ? 0 : elementCount(dims) * sizeOfType(type);
}

export function isInRecord({ role, type, shared }: Field): boolean {
  return role !== "extra" && type !== "string" && !shared;
}

/** Whether each sample has a value of its own in the heap. */
export function isInHeap(field: Field): boolean {
  return !isInRecord(field) && !field.shared;
}

export function recordBytes(layout: Layout): number {
  const pointer = layout.some(isInHeap) ? POINTER_BYTES : 0;
  return layout.filter(isInRecord).reduce((sum, field) => sum + fieldBytes(field), pointer);
}

/** The batch size that the model requires for this layout, if it fixes one. */
export function fixedRows(layout: Layout, inputs: ValueInfo[]): number | undefined {
  return layout
    .filter(({ role, shared }) => role === "input" && !shared)
    .map(({ name, axis }) => (axis === null ? 1 : inputs.find((input) => input.name === name)?.shape?.[axis]))
    .find((size): size is number => typeof size === "number" && size > 0);
}

export function damagedPack(path: string, problem: string): InputError {
  return new InputError(`${path} isn't a usable data pack: ${problem}. Delete it, and it will be made again.`);
}

/** Reads the index and validates all of it, because a pack may come from another machine. */
export function readIndex(file: number, path: string): PackIndex & { heapStart: number; heapBytes: number } {
  const trailerStart = fstatSync(file).size - 4 - MAGIC.length;
  const trailer = readAt(file, Math.max(0, trailerStart), 4 + MAGIC.length);
  if (trailer.toString("latin1", 4) !== MAGIC) throw damagedPack(path, "it is truncated, or of another format");
  const length = trailer.readUInt32LE(0);
  if (length > Math.min(trailerStart, MAX_INDEX_BYTES)) throw damagedPack(path, "its index is too long");
  const index = parseJson(readAt(file, trailerStart - length, length));
  if (!isIndex(index)) throw damagedPack(path, "its index is malformed");

  const strides = index.layouts.map(recordBytes);
  const heapStart = index.runs.reduce((sum, [layout, samples]) => sum + samples * strides[layout], 0);
  const heapBytes = trailerStart - length - heapStart;
  const outside = ({ shared }: Field): boolean => shared !== undefined && shared[0] + shared[1] > heapBytes;
  if (!(heapBytes >= 0) || strides.includes(0) || index.layouts.flat().some(outside)) {
    throw damagedPack(path, "its index doesn't match its size");
  }
  return { layouts: index.layouts, runs: index.runs, heapStart, heapBytes };
}

/** Returns undefined if the bytes aren't JSON. */
export function parseJson(bytes: Buffer): unknown {
  try {
    return JSON.parse(bytes.toString());
  } catch {
    return undefined;
  }
}

function areCounts(value: unknown): value is number[] {
  return Array.isArray(value) && value.every((item) => Number.isSafeInteger(item) && item >= 0);
}

function isIndex(value: unknown): value is PackIndex {
  if (!isObject(value) || !Array.isArray(value.layouts) || !Array.isArray(value.runs)) return false;
  const { layouts, runs } = value;
  return (
    layouts.every((layout) => Array.isArray(layout) && layout.every(isField)) &&
    runs.length > 0 &&
    runs.every((run) => areCounts(run) && run.length === 2 && run[0] < layouts.length && run[1] > 0)
  );
}

function isField(value: unknown): value is Field {
  if (!isObject(value)) return false;
  const { name, role, type, dims, axis, shared } = value;
  return (
    typeof name === "string" &&
    ((role === "labels" && type === "float64" && !shared) ||
      ((role === "input" || role === "extra") && (isNumberType(type) || type === "string"))) &&
    areCounts(dims) &&
    (axis === null || (areCounts([axis]) && Number(axis) <= dims.length)) &&
    (shared === undefined || (areCounts(shared) && shared.length === 2))
  );
}
