import { InputError } from "../common/errors.js";
import { bytesOf, elementCount } from "../onnx/tensor.js";
import { blocksOf, type NumberType, type SourceArray, showShape } from "./array.js";
import type { Reading } from "./shapes.js";
import { numbersIn } from "./values.js";

interface LabelContext {
  count: number;
  tokens: number[][];
  scratch: string;
  /** Called if a sample's only label is a negative whole number, and so no class. */
  onNegative(): void;
}

/**
 * Labels as float64 [count, labels per sample], with one-hot rows turned into class numbers.
 * `tokens` are the shapes of the samples of integer inputs: labels of such a shape are per token, never one-hot.
 */
export async function readLabels(
  origin: string,
  array: SourceArray,
  { count, tokens, scratch, onNegative }: LabelContext,
): Promise<Reading> {
  const isRow = array.dims.length === 2 && array.dims[0] === 1 && array.dims[1] === count;
  if (array.dims[0] !== count && count !== 1 && !isRow) {
    const found = `there are ${count} samples, but "labels" has shape ${showShape(array.dims)}`;
    throw new InputError(`${origin}: ${found}. Its first axis must count the samples.`);
  }
  const dims = isRow ? [] : array.dims.slice(array.dims[0] === count ? 1 : 0);
  const classes = dims.at(-1) ?? 1;
  const isPerToken = tokens.some((shape) => String(shape) === String(dims));
  const width = classes > 1 && !isPerToken && (await isOneHot(array, classes, scratch)) ? classes : 1;
  const perSample = elementCount(dims) / width;
  if (!perSample) throw new InputError(`${origin}: "labels" is empty: its shape is ${showShape(array.dims)}.`);

  async function* chunks(): AsyncGenerator<Uint8Array> {
    let done = 0;
    for await (const values of rowsOf(array, width, scratch)) {
      const bad = values.findIndex((value) => !Number.isFinite(value));
      if (bad >= 0) {
        const sample = Math.floor((done + bad) / perSample);
        throw new InputError(`${origin}: the label of sample ${sample} is ${values[bad]}. Fix or remove that sample.`);
      }
      if (perSample === 1 && values.some((value) => value < 0 && Number.isInteger(value))) onNegative();
      done += values.length;
      const classOf = (_: unknown, row: number): number => values.indexOf(1, row * width) - row * width;
      yield bytesOf({ data: width > 1 ? Float64Array.from({ length: values.length / width }, classOf) : values });
    }
  }
  return {
    array: { type: "float64", itemSize: 8, dims: [count, perSample], chunks },
    count,
    dims: [perSample],
    axis: 0,
  };
}

async function* rowsOf(array: SourceArray, width: number, scratch: string): AsyncGenerator<Float64Array> {
  for await (const block of blocksOf(array, width * array.itemSize, scratch)) {
    yield Float64Array.from(numbersIn(array.type as NumberType, block), Number);
  }
}

async function isOneHot(array: SourceArray, classes: number, scratch: string): Promise<boolean> {
  for await (const values of rowsOf(array, classes, scratch)) {
    for (let start = 0; start < values.length; start += classes) {
      const set = values.subarray(start, start + classes).filter((value) => value !== 0);
      if (set.length !== 1 || set[0] !== 1) return false;
    }
  }
  return true;
}
