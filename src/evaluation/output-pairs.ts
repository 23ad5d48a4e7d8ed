// Splits the float and the quantized model's outputs on a batch into one pair for each sample and output.

import type { Batch } from "../data/core/dataset.js";
import { batchAxis, isBatchName, primaryInput } from "../data/core/shapes.js";
import type { ValueInfo } from "../onnx/graph.js";
import { elementCount, fromFloat16Bits, type Tensor } from "../onnx/tensor.js";
import type { Tensors } from "../runtime/session.js";
import { OutputPair } from "./metrics/metric.js";

type Dims = readonly number[];

export function asFloats({ type, data }: Tensor): Float32Array {
  if (data instanceof Float32Array) return data;
  if (type === "float16" && data instanceof Uint16Array) return Float32Array.from(data, fromFloat16Bits);
  return Float32Array.from(data as ArrayLike<number | bigint>, Number);
}

/** For each output, the axes that may be the sample axis by its declared shape. Empty if the shape doesn't say. */
export type SampleAxes = Record<string, readonly number[] | undefined>;

/** What is known about the outputs from the model and the whole dataset, and can't be told from one batch. */
export interface OutputHints {
  /** The first output's name. Key order can't tell it, as objects put PyTorch's names, such as "495", first. */
  first?: string;
  axes?: SampleAxes;
  /** The `OutputPair.threshold` of the first output, which is the only one that is read as classes. */
  threshold?: number;
}

/** Splits a batch's outputs by sample: [batch.size][outputs]. */
export function pairsOf(
  exact: Tensors,
  actual: Tensors,
  { size, rows }: Batch,
  { first, axes = {}, threshold }: OutputHints = {},
): OutputPair[][] {
  const outputs = Object.entries(exact).sort(([a], [b]) => Number(b === first) - Number(a === first));
  const byOutput = outputs.map(([name, tensor]) => {
    const { dims, axis } = findSampleAxis(tensor.dims, rows, axes[name]);
    if (String(actual[name]?.dims) !== String(tensor.dims)) {
      throw new Error(
        `the output "${name}" is [${actual[name]?.dims}] where the float model's is [${tensor.dims}]. ` +
          "Outputs whose size depends on their values need a search_evaluator.",
      );
    }
    const shape = dims.filter((_, index) => index !== axis);
    const both = [asFloats(tensor), asFloats(actual[name])];
    return Array.from({ length: size }, (_, row) => {
      const [left, right] = both.map((values) => sampleOf(values, dims, axis, row));
      return withoutNonFinite(name, new OutputPair(left, right, shape, !tensor.type.includes("float"), threshold));
    });
  });
  return Array.from({ length: size }, (_, row) => byOutput.map((pairs) => pairs[row]));
}

export function labelsOf({ labels, size }: Batch, row: number): Float64Array | undefined {
  const each = (labels?.length ?? 0) / size;
  return labels?.subarray(row * each, (row + 1) * each);
}

/** Reads the declared axis names, as sizes can't tell [steps, samples] from [samples, steps] when they are equal. */
export function sampleAxesOf({ inputs, outputs }: { inputs: ValueInfo[]; outputs: ValueInfo[] }): SampleAxes {
  const lead = primaryInput(inputs);
  const batch = lead?.shape?.[batchAxis(lead, inputs) ?? -1];
  const axesOf = ({ shape = [] }: ValueInfo): number[] => {
    const free = [...shape.keys()].filter((axis) => typeof shape[axis] === "string");
    const named = free.filter((axis) => (batch !== "" && shape[axis] === batch) || isBatchName(shape[axis]));
    if (named.length > 0 || typeof batch !== "string") return named;
    // An axis that shares its name with another input axis, such as the sequence length, is not the batch axis.
    return free.filter((axis) => shape[axis] === "" || !inputs.some((input) => input.shape?.includes(shape[axis])));
  };
  return Object.fromEntries(outputs.map((output) => [output.name, axesOf(output)]));
}

/** Slices one sample out of an output. If the output has no sample axis, each sample gets all of it. */
function sampleOf(values: Float32Array, dims: Dims, axis: number, row: number): Float32Array {
  if (axis < 0) return values;
  const inner = elementCount(dims.slice(axis + 1));
  if (axis === 0) return values.subarray(row * inner, (row + 1) * inner);
  const part = new Float32Array(values.length / dims[axis]);
  for (let outer = 0; outer * inner < part.length; outer++) {
    const start = (outer * dims[axis] + row) * inner;
    part.set(values.subarray(start, start + inner), outer * inner);
  }
  return part;
}

/** Finds the sample axis, or -1. A flattened [samples × tokens, classes] becomes [samples, tokens, classes]. */
export function findSampleAxis(
  dims: Dims,
  rows: number,
  declared: readonly number[] = [],
): { dims: Dims; axis: number } {
  for (const axes of [declared, [...dims.keys()]]) {
    const axis = axes.find((each) => dims[each] === rows);
    if (axis !== undefined) return { dims, axis };
    if (axes.includes(0) && dims[0] > 0 && dims[0] % rows === 0) {
      return { dims: [rows, dims[0] / rows, ...dims.slice(1)], axis: 0 };
    }
  }
  return { dims, axis: -1 };
}

/** Zeroes both outputs where the float model gives NaN or infinity, because there is nothing to compare with. */
function withoutNonFinite(name: string, pair: OutputPair): OutputPair {
  if (Number.isFinite(pair.energy.noise)) return pair;
  const masked = (values: Float32Array): Float32Array =>
    values.map((value, at) => (Number.isFinite(pair.exact[at]) ? value : 0));
  const finite = new OutputPair(masked(pair.exact), masked(pair.actual), pair.dims, pair.discrete, pair.threshold);
  if (Number.isFinite(finite.energy.noise)) return finite;
  throw new Error(`the output "${name}" holds NaN or infinity where the float model's does not`);
}
