// Finds the batch axis of each input, and how an array divides into samples. ONNX doesn't mark the batch axis, so it is
// inferred from the names and sizes of the inputs' dimensions.

import type { Dimension, ValueInfo } from "../../onnx/graph.js";
import { elementCount } from "../../onnx/tensor.js";
import { InputError } from "../../util/errors.js";
import { type SourceArray, showShape } from "./array.js";
import { transposed } from "./bytes.js";
import { type Adaptation, adaptations, fitsShape } from "./layouts.js";

export function isBatchName(size: Dimension | undefined): boolean {
  return typeof size === "string" && /batch|^(n|b|bs)$/i.test(size);
}

export function isChannelCount(size: Dimension | undefined): boolean {
  return size === 1 || size === 3 || size === 4;
}

/** Picks the model's main input, which decides the number of samples. The other inputs must agree with it. */
export function primaryInput(inputs: ValueInfo[]): ValueInfo {
  const wide = inputs.filter(({ shape }) => !shape || shape.length > 1);
  return (
    wide.find(({ shape }) => isBatchName(shape?.[0])) ??
    wide.find(({ shape }) => typeof shape?.[0] !== "number") ??
    wide[0] ??
    inputs.find(({ shape }) => shape?.length) ??
    inputs[0]
  );
}

/** The axis of `input` that counts samples, if it has one. */
export function batchAxis(input: ValueInfo, inputs: ValueInfo[]): number | undefined {
  const { shape } = input;
  if (!shape) return 0;
  if (!shape.length) return undefined;
  const lead = primaryInput(inputs);
  if (input === lead) return Math.max(0, shape.findIndex(isBatchName));
  const batch = lead.shape?.[batchAxis(lead, inputs) ?? 0] ?? "";
  const candidates = [
    batch === "" ? -1 : shape.indexOf(batch),
    shape.findIndex(isBatchName),
    typeof shape[0] === "string" ? 0 : -1,
    // A recurrent state is [layers, batch, hidden], and its batch axis often has no telling name.
    shape.length === 3 && typeof shape[1] === "string" && typeof shape[2] === "number" ? 1 : -1,
  ];
  return candidates.find((axis) => axis >= 0);
}

/** Whether the shape is more likely one sample (a vector, a CHW or HWC image) than a fixed batch of samples. */
export function looksUnbatched(shape: Dimension[] | undefined): boolean {
  if (!shape || shape[0] === 1 || shape.some(isBatchName)) return false;
  if (shape.length === 3) return shape[0] === 3 || (shape[2] === 3 && typeof shape[0] === typeof shape[1]);
  return shape.length === 0 || (shape.length === 1 && typeof shape[0] === "number");
}

/** The batch size that the model's inputs fix, if any. `PackedData.fixedBatch` also takes the data into account. */
export function fixedBatchSize(inputs: ValueInfo[]): number | undefined {
  if (!inputs.length) return undefined;
  if (looksUnbatched(primaryInput(inputs).shape)) return 1;
  const sizes = inputs.map((input) => input.shape?.[batchAxis(input, inputs) ?? -1]);
  return sizes.find((size): size is number => typeof size === "number" && size > 0);
}

/** One way to divide an array into samples for an input. */
export interface SampleView {
  /** The array, transposed if need be so that its first axis counts the samples. */
  array: SourceArray;
  count: number;
  /** The shape of one sample. */
  dims: number[];
  /** The position of the batch axis among `dims`, or null if the input has none. */
  axis: number | null;
  /** Set if the array had to be rearranged to fit the input. */
  adapted?: Omit<Adaptation, "array">;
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
    // A list of batches may fit as it is, with each batch as one sample, but then its labels don't.
    const needsJoining = labels !== undefined && views.every(({ count }) => count !== 1 && count !== labels);
    if (views.length && !needsJoining) return views;
    const adapted = adaptedViews(arrays[at], input, inputs);
    if (views.length) return [...views, ...adapted.filter((view) => view.adapted?.stacked && view.count === labels)];
    const labelled = adapted.filter(({ count }) => count === labels);
    const readings = labelled.length ? labelled : adapted;
    if (readings.length !== 1) throw wrongShape(origin, arrays[at].dims, input, readings);
    return readings;
  });
  const counts = choices[inputs.indexOf(primaryInput(inputs))].map(({ count }) => count);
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

/** Whether the array can feed the input as it is, after being rearranged, or not at all. */
export function fitOf(array: SourceArray, input: ValueInfo, inputs: ValueInfo[]): "exact" | "adapted" | undefined {
  if (candidateViews(array, input, inputs).length) return "exact";
  return adaptedViews(array, input, inputs).length ? "adapted" : undefined;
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
  return input === primaryInput(inputs) && looksUnbatched(input.shape) ? undefined : batchAxis(input, inputs);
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

function adaptedViews(array: SourceArray, input: ValueInfo, inputs: ValueInfo[]): SampleView[] {
  const axis = sampleAxis(input, inputs) ?? null;
  // With the batch on a later axis, it isn't known which of the array's axes counts samples.
  if (axis || !input.shape) return [];
  return adaptations(array, sampleShape(input, inputs)).map(({ array, ...adapted }) => {
    const [count, ...dims] = array.dims;
    return { array, count, dims, axis, adapted };
  });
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

function wrongShape(
  origin: string,
  dims: readonly number[],
  { name, shape = [] }: ValueInfo,
  readings: SampleView[],
): InputError {
  const found = `the data for input "${name}" has shape ${showShape(dims)}, but the model expects ${showShape(shape)}`;
  if (readings.length) {
    const ways = readings.map(({ array, adapted }) => `as ${showShape(array.dims)}, with ${adapted?.change}`);
    return new InputError(
      `${origin}: ${found}. It could be read ${ways.join(", or ")}. Save it in the shape you mean.`,
    );
  }
  return new InputError(`${origin}: ${found}. ${shapeAdvice(dims, shape)}`);
}

function shapeAdvice(dims: readonly number[], shape: Dimension[]): string {
  const sample = shape.slice(1);
  if (sample.every((size) => typeof size === "number") && elementCount(sample) === elementCount(dims.slice(1))) {
    return `The number of values fits: save x.reshape(${[-1, ...sample].join(", ")}) instead, if their order does too.`;
  }
  return "The first axis counts samples, and the others must match the model's.";
}
