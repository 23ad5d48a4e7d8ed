import type { Dimension, ValueInfo } from "../../onnx/graph.js";
import { elementCount } from "../../onnx/tensor.js";
import { InputError } from "../../util/errors.js";
import { type SourceArray, showShape } from "./array.js";
import { batchAxis, fitsShape, isBatchName, leadInput, looksUnbatched } from "./axes.js";
import { transposed } from "./bytes.js";

/** One way to divide an array into samples for an input. */
export interface SampleView {
  /** The array, transposed if need be so that its first axis counts the samples. */
  array: SourceArray;
  count: number;
  /** The shape of one sample. */
  dims: number[];
  /** The position of the batch axis among `dims`, or null if the input has none. */
  axis: number | null;
}

/**
 * Divides the arrays, one for each input, into a number of samples on which they all agree. An array that holds a
 * single sample, beside others that hold many, applies to every sample.
 */
export function splitIntoSamples(
  origin: string,
  inputs: ValueInfo[],
  arrays: SourceArray[],
  labels?: number,
): SampleView[] {
  const choices = inputs.map((input, at) => {
    const views = candidateViews(arrays[at], input, inputs);
    if (!views.length) throw wrongShape(origin, arrays[at].dims, input);
    return views;
  });
  const counts = choices[inputs.indexOf(leadInput(inputs))].map(({ count }) => count);
  for (const count of [...counts.filter((each) => each === labels), ...counts]) {
    const chosen = choices.map(
      (views) => views.find((each) => each.count === count) ?? views.find((each) => each.count === 1),
    );
    if (chosen.every((view) => view !== undefined)) return chosen;
  }
  const found = inputs.map(({ name }, at) => `"${name}" has ${choices[at][0].count} (${showShape(arrays[at].dims)})`);
  throw new InputError(
    `${origin}: the arrays hold different numbers of samples: ${found.join(", ")}. Make them equal.`,
  );
}

/** Returns the shape of a sample of `input` that has `values` elements, if exactly one shape fits. */
export function sampleDims(input: ValueInfo, inputs: ValueInfo[], values: number): number[] | undefined {
  const shape = sampleShape(input, inputs);
  const open = values / elementCount(shape.filter((size) => typeof size === "number"));
  const dims = shape.map((size) => (typeof size === "number" ? size : open));
  return Number.isInteger(open) && elementCount(dims) === values ? dims : undefined;
}

/**
 * Reshapes a flat array into `count` samples of `input`. The default is as many as fit, or one if the size of a sample
 * is dynamic.
 */
export function asSamples(
  flat: SourceArray,
  input: ValueInfo,
  inputs: ValueInfo[],
  count?: number,
): SourceArray | undefined {
  const [length] = flat.dims;
  const shape = sampleShape(input, inputs);
  const samples = count ?? (shape.every((size) => typeof size === "number") ? length / elementCount(shape) : 1);
  const dims = Number.isInteger(samples) ? sampleDims(input, inputs, length / samples) : undefined;
  if (!dims) return undefined;
  const array = { ...flat, dims: [samples, ...dims] };
  // Move the samples to the model's own batch axis, where they can't be mistaken for another axis of equal size.
  const axis = sampleAxis(input, inputs);
  return axis ? transposed(array, dims.map((_, at) => at + 1).toSpliced(axis, 0, 0)) : array;
}

function sampleAxis(input: ValueInfo, inputs: ValueInfo[]): number | undefined {
  return input === leadInput(inputs) && looksUnbatched(input.shape) ? undefined : batchAxis(input, inputs);
}

function sampleShape(input: ValueInfo, inputs: ValueInfo[]): Dimension[] {
  const axis = sampleAxis(input, inputs);
  return input.shape?.filter((_, at) => at !== axis) ?? [""];
}

/** Lists every way in which the array could hold samples for the input, the most likely first. */
function candidateViews(array: SourceArray, input: ValueInfo, inputs: ValueInfo[]): SampleView[] {
  const dims = [...array.dims];
  const [first, ...rest] = dims;
  const { shape } = input;
  const whole: SampleView = { array, count: 1, dims, axis: null };
  if (!shape) return [dims.length ? { array, count: first, dims: rest, axis: 0 } : whole];

  const axis = batchAxis(input, inputs);
  const views: SampleView[] = [];
  if (fitsShape(dims, shape) && (axis === undefined || looksUnbatched(shape))) views.push(whole);
  if (axis !== undefined) views.push(...batchedViews(array, shape, axis));
  // The array may hold whole feeds, stacked along a new first axis.
  const isStacked = dims.length > 0 && fitsShape(rest, shape);
  if (isStacked && axis !== undefined && rest[axis] === 1) {
    views.push({ array, count: first, dims: rest.toSpliced(axis, 1), axis });
  } else if (isStacked && !shape.some(isBatchName)) views.push({ array, count: first, dims: rest, axis: null });
  // The input may be a scalar that the model declares with shape [1].
  if (axis === undefined && shape.length === 1 && shape[0] === 1 && dims.length <= 1) {
    views.push({ array, count: first ?? 1, dims: [1], axis: null });
  }
  return views;
}

function batchedViews(array: SourceArray, shape: Dimension[], axis: number): SampleView[] {
  const dims = [...array.dims];
  const sample = shape.toSpliced(axis, 1);
  if (dims.length < shape.length) return fitsShape(dims, sample) ? [{ array, count: 1, dims, axis }] : [];
  // The samples may lie along the model's batch axis, or along the first.
  return [...new Set([axis, 0])]
    .filter((from) => dims.length === shape.length && fitsShape(dims.toSpliced(from, 1), sample))
    .map((from) => ({
      array: from ? transposed(array, [from, ...[...dims.keys()].toSpliced(from, 1)]) : array,
      count: dims[from],
      dims: dims.toSpliced(from, 1),
      axis,
    }));
}

function wrongShape(origin: string, dims: readonly number[], { name, shape = [] }: ValueInfo): InputError {
  const found = `the data for input "${name}" has shape ${showShape(dims)}, but the model expects ${showShape(shape)}`;
  return new InputError(`${origin}: ${found}. ${shapeAdvice(dims, shape)}`);
}

function shapeAdvice(dims: readonly number[], shape: Dimension[]): string {
  const sample = shape.slice(1);
  for (const skipped of [1, 0]) {
    const given = dims.slice(skipped);
    if (given.length !== 3) continue;
    const transpose = (...order: number[]): string => {
      const axes = skipped ? [0, ...order.map((axis) => axis + 1)] : order;
      return `save x.transpose(${axes.join(", ")}) instead.`;
    };
    const [a, b, c] = given;
    if (fitsShape([c, a, b], sample)) return `It looks like NHWC, the model wants NCHW: ${transpose(2, 0, 1)}`;
    if (fitsShape([b, c, a], sample)) return `It looks like NCHW, the model wants NHWC: ${transpose(1, 2, 0)}`;
  }
  const missing = sample.findIndex((size, at) => size === 1 && fitsShape(dims.slice(1).toSpliced(at, 0, 1), sample));
  if (missing >= 0) return `An axis of size 1 is missing: save np.expand_dims(x, ${missing + 1}) instead.`;
  if (sample.every((size) => typeof size === "number") && elementCount(sample) === elementCount(dims.slice(1))) {
    return `The number of values fits: save x.reshape(${[-1, ...sample].join(", ")}) instead, if their order does too.`;
  }
  return "The first axis counts samples, and the others must match the model's.";
}
