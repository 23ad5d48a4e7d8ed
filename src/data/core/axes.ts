/*
 * Finds the batch axis of each input, and how an array divides into samples. ONNX doesn't mark the batch axis, so it is
 * inferred from the names and sizes of the inputs' dimensions.
 */

import type { Dimension, ValueInfo } from "../../onnx/graph.js";

export function isBatchName(size: Dimension | undefined): boolean {
  return typeof size === "string" && /batch|^(n|b|bs)$/i.test(size);
}

export function isChannelCount(size: Dimension | undefined): boolean {
  return size === 1 || size === 3 || size === 4;
}

/** Picks the model's main input, which decides the number of samples. The other inputs must agree with it. */
export function leadInput(inputs: ValueInfo[]): ValueInfo {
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
  const lead = leadInput(inputs);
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
  if (looksUnbatched(leadInput(inputs).shape)) return 1;
  const sizes = inputs.map((input) => input.shape?.[batchAxis(input, inputs) ?? -1]);
  return sizes.find((size): size is number => typeof size === "number" && size > 0);
}

export function fitsShape(dims: readonly number[], shape: readonly Dimension[]): boolean {
  return dims.length === shape.length && shape.every((size, axis) => typeof size === "string" || size === dims[axis]);
}
