// Notices data that holds pixels from 0 to 255, which few float models take as they are.

import type { ValueInfo } from "../../onnx/graph.js";
import { elementCount } from "../../onnx/tensor.js";
import { feedType, isFloatType, isNumberType, numbersIn } from "../core/array.js";
import type { Preprocess } from "../core/dataset.js";
import type { BoundPart, Column } from "./bind.js";

/** The first values of an input are enough to tell. */
const VALUES_SEEN = 2 ** 20;
/** A sample with fewer values, and no image's axes, is more likely a row of counts. */
const FEWEST_PIXELS = 64;

interface Seen {
  count: number;
  low: number;
  high: number;
  areWhole: boolean;
  isImage: boolean;
}

/** Watches the values of the float inputs as they are packed. */
export class PixelWatcher {
  private readonly seen = new Map<string, Seen>();

  constructor(private readonly inputs: ValueInfo[]) {}

  watching(part: BoundPart): BoundPart {
    return { ...part, columns: part.columns.map((column) => this.watched(column)) };
  }

  /** Resizing leaves fractions, so an image that spans most of the range counts even if it has some. */
  get foundPixels(): boolean {
    return [...this.seen.values()].some(
      ({ low, high, areWhole, isImage }) => low >= 0 && high <= 255 && (areWhole ? high > 16 : isImage && high > 200),
    );
  }

  private watched(column: Column): Column {
    const { name, role, dims, array, check } = column;
    const { type } = array;
    const isImage = dims.length >= 3;
    const isFloatInput = this.inputs.some((input) => input.name === name && isFloatType(feedType(input)));
    if (role !== "input" || !isFloatInput || !isNumberType(type)) return column;
    if (!isImage && elementCount(dims) < FEWEST_PIXELS) return column;
    const seen = this.seen.get(name) ?? { count: 0, low: 0, high: 0, areWhole: true, isImage };
    this.seen.set(name, seen);
    const watch: Column["check"] = (bytes) => {
      const values = seen.count < VALUES_SEEN ? numbersIn(type, bytes) : [];
      for (let at = 0; at < values.length; at++) {
        const value = Number(values[at]);
        seen.low = Math.min(seen.low, value);
        seen.high = Math.max(seen.high, value);
        seen.areWhole &&= Number.isInteger(value);
      }
      seen.count += values.length;
      return check?.(bytes);
    };
    return { ...column, check: watch };
  }
}

/** Returns the warning for raw pixels, unless `preprocess` has a scale, or a mean or std in the pixels' own units. */
export function rawPixelsWarning(preprocess: Preprocess | null | undefined): string | undefined {
  const { scale, mean = 0, std = 1 } = preprocess ?? {};
  if (scale !== undefined || [mean, std].flat().some((value) => Math.abs(value) > 1)) return undefined;
  return (
    `Without ${preprocess ? "a scale" : "preprocess"}, the model gets raw pixels from 0 to 255. Most expect less: give ` +
    "the scale, mean and std that it was trained with (--scale 1/255), or a scale of 1 if raw pixels are right."
  );
}
