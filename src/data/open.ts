// Opens a pack, which pack.ts wrote, as a `Dataset` of preprocessed batches.

import { type Graph, isOp, type ValueInfo } from "../onnx/graph.js";
import { stringTensor } from "../onnx/strings.js";
import { taskOf } from "../onnx/task.js";
import { bytesOf, type Tensor, tensorFromBytes } from "../onnx/tensor.js";
import { InputError } from "../util/errors.js";
import { feedType, isFloatType, type NumberType, showShape } from "./core/array.js";
import { transposeBytes } from "./core/bytes.js";
import type { Batch, Dataset, Extras, Preprocess } from "./core/dataset.js";
import { fitsShape } from "./core/layouts.js";
import { fixedBatchSize } from "./core/shapes.js";
import type { PackedData } from "./pack.js";
import { type Converter, createConverter } from "./packing/convert.js";
import { type Field, fixedRows, type Layout } from "./packing/pack-format.js";
import { PackReader, planBatches } from "./packing/pack-reader.js";

export interface OpenOptions {
  inputs: ValueInfo[];
  preprocess?: Preprocess;
  /** The number of samples in a batch, unless the model fixes its batch size. */
  batchSize: number;
  /** Whether to read the samples in a pseudo-random order, which is the same in every study. */
  shuffle?: boolean;
  /** The number of samples to use, from the start of the file. */
  limit?: number;
}

interface Feed {
  field: Field;
  type: NumberType | "string";
  /** Absent for text. */
  convert?: Converter;
}

const BATCH_BYTES = 2 ** 20;
const LARGEST_BATCH = 32;
/** A convolution's last maps are so small that one image leaves its kernels waiting for the weights. */
const CONVOLUTION_BATCH = 4;
const LOGITS_BYTES = 2 ** 25;

/** The most samples whose logits fit in LOGITS_BYTES, if the model gives a vocabulary of them for each token. */
function samplesWithinLogits(graph: Graph, { bytesPerSample }: PackedData): number {
  if (taskOf(graph).output !== "vocabulary") return Infinity;
  const vocabulary = Number(graph.outputs[0].shape?.at(-1));
  return LOGITS_BYTES / ((bytesPerSample / graph.inputs.length) * vocabulary);
}

/** Picks a power of two that keeps a batch's inputs within 1 MB, so that its activations stay near the CPU's caches. */
export function chooseBatchSize(graph: Graph, packed: PackedData): number {
  // Prefer the pack's answer, because only the data shows whether a fixed first axis counts samples.
  const fixed = packed.fixedBatch ?? fixedBatchSize(graph.inputs);
  const countOf = (op: string): number => graph.nodes.filter((node) => isOp(node, op)).length;
  const fitting = BATCH_BYTES / packed.bytesPerSample;
  const fewest = countOf("Conv") > countOf("MatMul") && fitting >= 1 ? CONVOLUTION_BATCH : 1;
  const most = Math.min(LARGEST_BATCH, Math.max(fewest, fitting), samplesWithinLogits(graph, packed));
  return fixed ?? Math.max(1, 2 ** Math.floor(Math.log2(most)));
}

/** Opens a pack that `packData` wrote for these inputs. Only its index is read now. */
export function openData(path: string, options: OpenOptions): Dataset {
  const { batchSize, limit = Number.MAX_SAFE_INTEGER } = options;
  if (!Number.isInteger(batchSize) || batchSize < 1)
    throw new InputError(`The batch size must be 1 or more, not ${batchSize}.`);
  if (!(limit >= 1)) throw new InputError(`The number of samples must be 1 or more, not ${limit}.`);
  const reader = new PackReader(path);
  try {
    return datasetOf(reader, path, { ...options, limit: Math.floor(limit) });
  } catch (error) {
    reader.close();
    throw error;
  }
}

function datasetOf(reader: PackReader, path: string, options: OpenOptions & { limit: number }): Dataset {
  const { layouts } = reader.index;
  const fixed = layouts.map((layout) => fixedRows(layout, options.inputs));
  const sizes = fixed.map((rows) => rows ?? options.batchSize);
  const feeds = layouts.map((layout, at) => feedsOf(layout, sizes[at], path, options));
  const plan = planBatches(reader.index, sizes, options.limit, options.shuffle ?? false);

  const batch = (index: number): Batch => {
    if (!(Number.isInteger(index) && index >= 0 && index < plan.batchCount)) {
      throw new RangeError(`There is no batch ${index} among ${plan.batchCount}.`);
    }
    const { layout, offsets } = plan.batch(index);
    const size = offsets.length;
    const rows = fixed[layout] ?? size;
    const padded = Array.from({ length: rows }, (_, row) => offsets[Math.min(row, size - 1)]);
    const stored = reader.fields(layouts[layout], padded);
    const tensors = feeds[layout].map(({ field, type, convert }) => [
      field.name,
      convert
        ? tensorOf(field, type, convert(stored.get(field) as Uint8Array), rows)
        : textOf(field, reader.strings(layouts[layout], padded, field), rows),
    ]);
    const result: Batch = { feeds: Object.fromEntries(tensors), size, rows };
    for (const [{ role }, bytes] of stored) {
      if (role === "labels") result.labels = new Float64Array(bytes.buffer, 0, (bytes.length / 8 / rows) * size);
    }
    let extras: Extras | undefined;
    return Object.defineProperty(result, "extras", { get: () => (extras ??= reader.extras(layouts[layout], offsets)) });
  };
  const hasLabels = layouts.every((layout) => layout.some(({ role }) => role === "labels"));
  return { samples: plan.samples, batchCount: plan.batchCount, hasLabels, batch, close: () => reader.close() };
}

function feedsOf(layout: Layout, rows: number, path: string, { inputs, preprocess }: OpenOptions): Feed[] {
  return inputs.map((input) => {
    const field = layout.find(({ name, role }) => role === "input" && name === input.name);
    if (!field) throw new InputError(`${path} was packed for another model: it has no input "${input.name}".`);
    const dims = batchDims(field, rows);
    if (input.shape && !fitsShape(dims, input.shape)) {
      const found = `its input "${input.name}" is ${showShape(dims)}, not ${showShape(input.shape)}`;
      throw new InputError(`${path} was packed for another model: ${found}.`);
    }
    const type = feedType(input);
    if ((type === "string") !== (field.type === "string")) {
      throw new InputError(`the data for input "${input.name}" is ${field.type}, but the model expects ${type}.`);
    }
    if (type === "string") return { field, type };
    return { field, type, convert: createConverter(field, type, isFloatType(type) ? preprocess : undefined) };
  });
}

function batchDims({ dims, axis }: Field, rows: number): number[] {
  return axis === null ? dims : dims.toSpliced(axis, 0, rows);
}

function textOf(field: Field, strings: string[], rows: number): Tensor {
  const { dims, data } = tensorOf(field, "int32", Int32Array.from(strings.keys()), rows);
  return stringTensor(
    Array.from(data as Int32Array, (at) => strings[at]),
    dims,
  );
}

function tensorOf(field: Field, type: Feed["type"], data: Tensor["data"], rows: number): Tensor {
  const dims = batchDims(field, rows);
  if (!field.axis || rows === 1) return { type, dims, data };
  const order = field.dims.map((_, axis) => axis + 1).toSpliced(field.axis, 0, 0);
  return tensorFromBytes(
    type,
    dims,
    transposeBytes(bytesOf({ data }), [rows, ...field.dims], order, data.BYTES_PER_ELEMENT),
  );
}
