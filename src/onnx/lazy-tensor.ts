// Large tensors whose values are read from a file, or computed from another tensor, only when they are needed. A thread
// then holds a few layers' weights at a time, however many rescaled copies of the model its trials use.

import { type FileRange, readRange } from "../util/files.js";
import { hashBytes } from "../util/hash.js";
import {
  byteCount,
  bytesOf,
  type ElementType,
  type FloatTensor,
  floatTensor,
  type Tensor,
  type TensorData,
  tensorFromBytes,
} from "./tensor.js";

/** Smaller tensors are always in memory. Shapes and axes must be, as the runtime's shape inference reads them. */
export const SMALLEST_LAZY_BYTES = 1 << 15;

/** The values that a thread keeps of the tensors that it used last. */
const KEPT_BYTES = 64 * 2 ** 20;
/** This many are kept whatever their size, so that a loop over two tensors does not load them again and again. */
const FEWEST_KEPT = 2;

interface Slot {
  values?: TensorData;
}

/** The slots that hold values, the least recently used first. */
const kept = new Set<Slot>();
let keptBytes = 0;
let latest: Slot | undefined;

function use(slot: Slot, load: () => TensorData): TensorData {
  slot.values ??= load();
  if (!kept.delete(slot)) keptBytes += slot.values.byteLength;
  kept.add(slot);
  latest = slot;
  for (const oldest of kept) {
    if (keptBytes <= KEPT_BYTES || kept.size <= FEWEST_KEPT) break;
    kept.delete(oldest);
    keptBytes -= oldest.values?.byteLength ?? 0;
    oldest.values = undefined;
  }
  return slot.values;
}

/** Reading `data` may load it, so take a tensor's size from its `dims`, and read `data` once before a loop. */
function lazyTensor(type: ElementType, dims: readonly number[], load: () => TensorData): Tensor {
  const slot: Slot = {};
  return {
    type,
    dims,
    get data() {
      return slot === latest ? (slot.values as TensorData) : use(slot, load);
    },
  };
}

const ranges = new WeakMap<Tensor, FileRange>();

/** A tensor that stays in its file, which must not change while the tensor is in use. */
export function fileTensor(type: ElementType, dims: readonly number[], range: FileRange): Tensor {
  const tensor = lazyTensor(type, dims, () => tensorFromBytes(type, dims, readRange(range)).data);
  ranges.set(tensor, range);
  return tensor;
}

/** Where a `fileTensor` lies. Other tensors give undefined. */
export function fileRangeOf(tensor: Tensor): FileRange | undefined {
  return ranges.get(tensor);
}

/** The size of a tensor's `data`, without loading it. */
export function byteLengthOf(tensor: Tensor): number {
  if (derivations.has(tensor)) return byteCount(tensor.type, tensor.dims);
  return ranges.get(tensor)?.length ?? tensor.data.byteLength;
}

/** How a tensor is computed: `steps` has a hash for each operation that leads to it from `root`. */
export interface Derivation {
  root: Tensor;
  steps: readonly string[];
}

const derivations = new WeakMap<Tensor, Derivation>();
const derived = new WeakMap<Tensor, Map<string, FloatTensor>>();

/** Smoothing scales a layer's inputs and its outputs. A longer chain would be slow to repeat, so its result is held. */
const MOST_STEPS = 2;
const KEPT_DERIVATIONS = 16;

export function derivationOf(tensor: Tensor): Derivation {
  return derivations.get(tensor) ?? { root: tensor, steps: [] };
}

/**
 * A tensor of the same shape as `source`, which `compute` makes from its values. `operation` and `operand` must identify
 * the computation. Asking again returns the same tensor, so that whatever is cached for it is found.
 */
export function derivedTensor(
  source: FloatTensor,
  operation: string,
  operand: Float64Array,
  compute: (values: Float32Array) => Float32Array,
): FloatTensor {
  const { root, steps } = derivationOf(source);
  if (byteLengthOf(source) < SMALLEST_LAZY_BYTES || steps.length === MOST_STEPS) {
    return floatTensor(compute(source.data), source.dims);
  }
  const step = hashBytes(operation + hashBytes(bytesOf({ data: operand })));
  const siblings = derived.get(source) ?? new Map<string, FloatTensor>();
  const tensor = siblings.get(step) ?? (lazyTensor("float32", source.dims, () => compute(source.data)) as FloatTensor);
  derivations.set(tensor, { root, steps: [...steps, step] });
  siblings.delete(step);
  derived.set(source, siblings.set(step, tensor));
  if (siblings.size > KEPT_DERIVATIONS) siblings.delete(siblings.keys().next().value as string);
  return tensor;
}
