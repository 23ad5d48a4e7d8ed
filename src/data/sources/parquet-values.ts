// Converts the values in Parquet rows, which may be nested lists, to arrays.

import type { ValueInfo } from "../../onnx/graph.js";
import { InputError } from "../../util/errors.js";
import { numberArray, type SourceArray, textArray, untypedArray } from "../core/array.js";
import { asSamples } from "../core/shapes.js";
import { valueIn } from "./csv-numbers.js";
import type { ParquetRow } from "./parquet-file.js";
import type { TableColumn } from "./table-readings.js";

const PART_ROWS = 256;

/** Consecutive rows of one file. `first` counts from 1. */
export interface Rows {
  path: string;
  first: number;
  rows: ParquetRow[];
}

export const isScalar = (value: unknown): boolean => ["number", "bigint", "boolean"].includes(typeof value);
export const isList = (value: unknown): value is unknown[] => Array.isArray(value);
export const firstValue = (value: unknown): unknown => (isList(value) ? firstValue(value[0]) : value);
const dimsOf = (value: unknown): number[] => (isList(value) ? [value.length, ...dimsOf(value[0])] : []);

export function numberOf(value: unknown): number {
  return isScalar(value) ? Number(value) : typeof value === "string" ? valueIn(value.trim(), ".") : Number.NaN;
}

export function textOf(value: unknown): string {
  if (value === null || value === undefined) return "";
  if (value instanceof Uint8Array) return Buffer.from(value).toString();
  if (value instanceof Date) return value.toJSON() ?? "";
  if (typeof value !== "object") return String(value);
  // An image that doesn't feed the model is left out, and only its path stays.
  return JSON.stringify(value, (key, each) =>
    key === "bytes" ? undefined : typeof each === "bigint" ? Number(each) : each,
  );
}

export function sliced({ path, first, rows }: Rows, start: number, end: number): Rows {
  return { path, first: first + start, rows: rows.slice(start, end) };
}

/** Splits the rows wherever the shape of a list changes, as one part holds samples of one shape. */
export function* ofEqualShapes(all: Rows, lists: TableColumn[]): Generator<Rows> {
  const shapes = all.rows.map((row) => lists.map(({ name }) => dimsOf(row[name])).join(";"));
  for (let start = 0, end = 1; end <= shapes.length; end++) {
    if (shapes[end] === shapes[start] && end - start < PART_ROWS) continue;
    yield sliced(all, start, end);
    start = end;
  }
}

export function inputArray(
  some: Rows,
  columns: TableColumn[],
  input: ValueInfo,
  inputs: ValueInfo[],
  isFloat32: boolean,
): SourceArray {
  const texts = input.type === "string" && some.rows.flatMap((row) => columns.map(({ name }) => textOf(row[name])));
  const array = texts ? textArray([texts.length], texts) : numbersOf(some, columns, isFloat32);
  // Nested lists have a shape of their own, which must fit the input.
  if (array.dims.length > 2) return array;
  const flat = { ...array, dims: [array.dims.reduce((product, size) => product * size)] };
  return asSamples(flat, input, inputs, some.rows.length) ?? array;
}

/** Returns [rows, ...a list's shape] for one column, and [rows, columns] for several. */
export function numbersOf(
  { path, first, rows }: Rows,
  columns: TableColumn[],
  isFloat32: boolean,
  convert: (value: number) => number = Number,
): SourceArray {
  const sample = columns.length > 1 ? [columns.length] : dimsOf(rows[0][columns[0].name]);
  const length = sample.reduce((product, size) => product * size, rows.length);
  const values = isFloat32 ? new Float32Array(length) : new Float64Array(length);
  let filled = 0;
  const add = (value: unknown, dims: number[], row: number, name: string): void => {
    if (isList(value) && value.length === dims[0]) {
      const inner = dims.slice(1);
      for (const each of value) add(each, inner, row, name);
      return;
    }
    const number = dims.length ? Number.NaN : numberOf(value);
    if (Number.isNaN(number)) {
      const text = textOf(value).slice(0, 40);
      const found = isList(value)
        ? "holds lists of unequal lengths"
        : text
          ? `holds ${JSON.stringify(text)}`
          : "is empty";
      throw new InputError(
        `${path}: in row ${first + row}, column "${name}" ${found}, where a number should be. Fix or remove the row.`,
      );
    }
    values[filled++] = convert(number);
  };
  for (const [at, row] of rows.entries()) {
    for (const { name } of columns) add(row[name], columns.length > 1 ? [] : sample, at, name);
  }
  const dims = [rows.length, ...sample];
  return values instanceof Float32Array ? numberArray("float32", dims, values) : untypedArray(dims, values);
}
