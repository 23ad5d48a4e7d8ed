// Reads an array of labels as numbers.

import { blocksOf, type NumberType, numbersIn, type SourceArray } from "./array.js";

export async function* rowsOf(array: SourceArray, width: number, scratch: string): AsyncGenerator<Float64Array> {
  for await (const block of blocksOf(array, width * array.itemSize, scratch)) {
    yield Float64Array.from(numbersIn(array.type as NumberType, block), Number);
  }
}

export async function isOneHot(array: SourceArray, classes: number, scratch: string): Promise<boolean> {
  for await (const values of rowsOf(array, classes, scratch)) {
    for (let start = 0; start < values.length; start += classes) {
      const set = values.subarray(start, start + classes).filter((value) => value !== 0);
      if (set.length !== 1 || set[0] !== 1) return false;
    }
  }
  return true;
}
