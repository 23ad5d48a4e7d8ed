// Finds the ways to rearrange an array whose shape isn't the input's, without guessing at the order of its values.

import type { Dimension } from "../../onnx/graph.js";
import { elementCount } from "../../onnx/tensor.js";
import type { SourceArray } from "./array.js";
import { transposed } from "./bytes.js";

export interface Adaptation {
  /** The rearranged array, whose first axis counts samples. */
  array: SourceArray;
  /** What was done, for messages. */
  change: string;
  /** The two axes [batches, samples in each] that became the first. */
  stacked?: number[];
}

/** A change to the shape of one sample. */
interface SampleChange {
  dims: number[];
  /** The order of the axes, if the values have to move. */
  order?: number[];
  change: string;
}

export function fitsShape(dims: readonly number[], shape: readonly Dimension[]): boolean {
  return dims.length === shape.length && shape.every((size, axis) => typeof size === "string" || size === dims[axis]);
}

/** Lists the distinct readings of `array` as samples of the shape `sample`. */
export function adaptations(array: SourceArray, sample: Dimension[]): Adaptation[] {
  const found = new Map<string, Adaptation>();
  // The array is one sample, a batch, or a list of batches.
  for (const leading of [1, 2, 0].filter((axes) => axes <= array.dims.length)) {
    const [outer, dims] = [array.dims.slice(0, leading), array.dims.slice(leading)];
    const count = elementCount(outer);
    const changes = [
      ...(leading === 2 ? [{ dims, change: "" }] : unitAxisChanges(dims)),
      ...channelMoves(dims, sample),
      ...(leading === 1 ? greyImageChanges(dims, sample) : []),
    ];
    for (const { dims: result, order, change } of changes.filter((each): each is SampleChange =>
      fitsShape(each.dims, sample),
    )) {
      const key = String([count, result, order]);
      if (found.has(key)) continue;
      found.set(key, {
        array: order
          ? transposedSamples({ ...array, dims: [count, ...dims] }, order)
          : { ...array, dims: [count, ...result] },
        change: [leading === 2 ? "its batches joined" : "", change].filter(Boolean).join(" and "),
        stacked: leading === 2 ? outer : undefined,
      });
    }
  }
  return [...found.values()];
}

function unitAxisChanges(dims: number[]): SampleChange[] {
  const added = [...dims, 1].map((_, at) => ({ dims: dims.toSpliced(at, 0, 1), change: "an axis of size 1 added" }));
  const removed = dims.flatMap((size, at) =>
    size === 1 ? { dims: dims.toSpliced(at, 1), change: "an axis of size 1 removed" } : [],
  );
  return [...added, ...removed];
}

/** Moves the channels of an image or a volume to its other end, where the model must fix their number. */
function channelMoves(dims: number[], sample: Dimension[]): SampleChange[] {
  if (dims.length < 3) return [];
  const last = dims.length - 1;
  const moves = [
    { from: last, to: 0, change: "its channels moved first (NHWC to NCHW)" },
    { from: 0, to: last, change: "its channels moved last (NCHW to NHWC)" },
  ];
  return moves.flatMap(({ from, to, change }) => {
    const channels = dims[from];
    const isChannels = channels <= 4 || dims.every((size, axis) => axis === from || size > channels);
    if (!isChannels || sample[to] !== channels) return [];
    const order = [...dims.keys()].toSpliced(from, 1).toSpliced(to, 0, from);
    return { dims: order.map((axis) => dims[axis]), order: channels > 1 ? order : undefined, change };
  });
}

/** A square image of one channel and its flat row of pixels hold their values in the same order. */
function greyImageChanges(dims: number[], sample: Dimension[]): SampleChange[] {
  if (!sample.every((size) => typeof size === "number") || elementCount(sample) !== elementCount(dims)) return [];
  const isSquare = (shape: number[]): boolean => {
    const sides = shape.filter((size) => size > 1);
    return sides.length === 2 && sides[0] === sides[1];
  };
  if (sample.length === 1 && isSquare(dims)) return [{ dims: sample, change: "each image flattened" }];
  const isImage = dims.length === 1 && sample.length === 3 && isSquare(sample);
  return isImage ? [{ dims: sample, change: "each row made an image" }] : [];
}

function transposedSamples(array: SourceArray, order: number[]): SourceArray {
  return transposed(array, [0, ...order.map((axis) => axis + 1)]);
}
