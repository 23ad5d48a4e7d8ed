// Reads Parquet files, as pandas and Hugging Face's `datasets` write them: a row for each sample.

import { basename, dirname, join, relative, resolve } from "node:path";
import { InputError } from "../../util/errors.js";
import { someOf } from "../../util/words.js";
import { feedType, type Part, type SourceArray, textArray } from "../core/array.js";
import { numberClasses } from "../images/class-numbers.js";
import { IMAGENET_CLASSES, imageNetClassOf } from "../images/imagenet.js";
import type { ImageFile } from "../images/pixels.js";
import { readImages } from "../images/read-images.js";
import { chooseSplit } from "../reading/array-names.js";
import type { SourceContext } from "../reading/source.js";
import { truthIn } from "./csv-numbers.js";
import { openParquet, type ParquetField, type ParquetFile, type ParquetRow } from "./parquet-file.js";
import {
  firstValue,
  inputArray,
  isList,
  isScalar,
  numberOf,
  numbersOf,
  ofEqualShapes,
  type Rows,
  sliced,
  textOf,
} from "./parquet-values.js";
import { assignColumns, type ColumnRoles } from "./table-columns.js";
import type { TableColumn } from "./table-readings.js";
import { labelArrays, MAX_WORDS, numberWords } from "./word-labels.js";

export const PARQUET_FILE = /\.(parquet|parq|pq)$/i;
const SAMPLE_ROWS = 1000;

type LabelReader = (rows: Rows) => Record<string, SourceArray>;

/** Reads the shards in `folder`. If they are of several splits, only those of the one that suits the purpose. */
export function readParquetFolder(folder: string, paths: string[], context: SourceContext): AsyncGenerator<Part> {
  const names = paths.map((path) => relative(folder, path).replace(/[/\\]/g, "-"));
  const { chosen, others } = chooseSplit(names, context.purpose);
  if (!others.length) return readShards(folder, paths, context);
  const shards = paths.filter((_, at) => chosen.includes(names[at]));
  context.choseSplit = true;
  context.notes.add(
    `${folder} holds several splits. Read for ${context.purpose}: ${someOf(shards.map((path) => relative(folder, path)))}.`,
  );
  return readShards(folder, shards, context);
}

export function readParquet(path: string, context: SourceContext): AsyncGenerator<Part> {
  return readShards(path, [path], context);
}

async function* readShards(origin: string, paths: string[], context: SourceContext): AsyncGenerator<Part> {
  const files: ParquetFile[] = [];
  for (const path of paths) files.push(await openParquet(path));
  const [{ fields }] = files;
  const namesIn = (file: ParquetFile): string => String(file.fields.map(({ name }) => name).sort());
  const odd = files.find((file) => namesIn(file) !== namesIn(files[0]));
  if (odd) throw new InputError(`${odd.path} has other columns than ${paths[0]}. Give the files of one data set.`);

  let read: ((rows: Rows) => AsyncIterable<Part> | Part[]) | undefined;
  for (const { path, groups } of files) {
    let first = 1;
    for await (const rows of groups()) {
      if (!read) {
        const roles = assignColumns(origin, columnsOf(fields, rows.slice(0, SAMPLE_ROWS), context), context);
        const labels = await labelReader(origin, files, roles.label, rows, context);
        read = (some) => partsOfRows(some, roles, fields, labels, context);
      }
      yield* read({ path, first, rows });
      first += rows.length;
    }
  }
}

function columnsOf(fields: ParquetField[], rows: ParquetRow[], { classCount }: SourceContext): TableColumn[] {
  const classLabels = fields.filter(({ classNames }) => classNames);
  // CIFAR-100 has a fine and a coarse label.
  const label = classLabels.find(({ classNames }) => classNames?.length === classCount) ?? classLabels.at(-1);
  return fields.map((field, at) => {
    const { name, isImage } = field;
    const values = rows.map((row) => row[name]).filter((value) => value !== null && value !== undefined);
    const isTensor = isImage || values.some((value) => isList(value) && isScalar(firstValue(value)));
    const areTruths =
      values.length > 0 && values.every((value) => typeof value === "string" && truthIn(value) !== undefined);
    const kind = isTensor ? "tensor" : values.some(isScalar) ? "number" : areTruths ? "formatted" : "text";
    const role = field === label ? "label" : /^__index_level_\d+__$/.test(name) ? "index" : undefined;
    return { at, name, isNamed: true, kind, role, sample: values.map(numberOf) };
  });
}

async function labelReader(
  origin: string,
  files: ParquetFile[],
  label: TableColumn | undefined,
  sample: ParquetRow[],
  context: SourceContext,
): Promise<LabelReader> {
  if (!label) return () => ({});
  const { name, at, kind } = label;
  const field = files[0].fields[at];
  const textsOf = (rows: ParquetRow[]): string[] => rows.map((row) => textOf(row[name]));
  if (field.isImage) {
    context.notes.add(`The column "${name}" of ${origin} holds images, which are not read as labels.`);
    return () => ({});
  }
  if (kind === "number" || kind === "tensor" || textsOf(sample).every((text) => /^-?\d+$/.test(text))) {
    const numbers = field.classNames && modelNumbers(origin, field.classNames, context);
    const convert = (value: number): number => numbers?.[value] ?? value;
    return (rows) => ({ labels: numbersOf(rows, [label], false, convert) });
  }
  const found = new Set<string>();
  for (const { groups } of files) {
    for await (const rows of groups([name]))
      if (found.size <= MAX_WORDS + 1) for (const text of textsOf(rows)) found.add(text);
  }
  const words = numberWords(origin, found, context);
  return ({ rows }) => labelArrays(textsOf(rows), words);
}

/** Returns the model's number for each class of the data set, which may number them otherwise, or have only some. */
function modelNumbers(origin: string, names: string[], context: SourceContext): number[] | undefined {
  const { classes, classCount, isScored, notes, warnings } = context;
  const numbers = names.flatMap((name) => classes?.numberOf(name) ?? []);
  if (classes && numbers.length === names.length) {
    if (numbers.some((number, at) => number !== at)) {
      notes.add(`The labels of ${origin} are renumbered, by their names, to the classes of ${classes.origin}.`);
    }
    return numbers;
  }
  if (names.every((name) => imageNetClassOf(name) !== undefined) && (classCount ?? 0) >= IMAGENET_CLASSES) {
    const { numbers, rule } = numberClasses(origin, names, names, context);
    notes.add(`The labels of ${origin} are numbered ${rule}.`);
    return [...numbers.values()];
  }
  const unknown = names.find((name) => classes?.numberOf(name) === undefined) ?? "";
  if (classes?.isGiven && isScored) {
    warnings.add(`The labels of ${origin} keep their numbers, since ${classes.explain(unknown)}`);
  } else if (isScored && classCount !== undefined && names.length !== Math.max(2, classCount)) {
    const found = `${origin} has ${names.length} classes, but the model has ${classCount}`;
    warnings.add(`${found}. If their numbers differ, give the model's classes with --classes.`);
  }
  return undefined;
}

async function* partsOfRows(
  all: Rows,
  { features, label, extras }: ColumnRoles,
  fields: ParquetField[],
  labels: LabelReader,
  context: SourceContext,
): AsyncGenerator<Part> {
  const { inputs } = context;
  const besides = (some: Rows): [string, SourceArray][] => [
    ...extras.map(({ name }): [string, SourceArray] => {
      const texts = some.rows.map((row) => textOf(row[name]));
      return [name, textArray([texts.length], texts)];
    }),
    ...Object.entries(labels(some)),
  ];
  const image = features.flat().find(({ at }) => fields[at].isImage);
  if (image) {
    const files = all.rows.map((row, at) => imageFile(all.path, all.first + at, row[image.name]));
    let at = 0;
    for await (const { origin, arrays } of readImages(all.path, files, context)) {
      yield { origin, arrays: new Map([...besides(sliced(all, at, ++at)), ...arrays]) };
    }
    return;
  }
  const lists = [...features.flat(), label ?? []]
    .flat()
    .filter(({ kind, at }) => kind === "tensor" && !fields[at].isImage);
  for (const some of ofEqualShapes(all, lists)) {
    const fed = inputs.map((input, at): [string, SourceArray] => {
      const isFloat32 = feedType(input) === "float32" && features[at].every((column) => fields[column.at].isFloat32);
      return [input.name, inputArray(some, features[at], input, inputs, isFloat32)];
    });
    yield {
      origin: some.path,
      arrays: new Map([...besides(some), ...fed]),
      lines: some.rows.map((_, at) => some.first + at),
    };
  }
}

function imageFile(file: string, row: number, value: unknown): ImageFile {
  const { bytes, path } = (value ?? {}) as { bytes?: unknown; path?: unknown };
  const name = typeof path === "string" ? path : "";
  if (bytes instanceof Uint8Array) return { path: join(file, basename(name) || `row ${row}`), bytes };
  if (name) return { path: resolve(dirname(file), name) };
  throw new InputError(`${file}: row ${row} has no image. Fix or remove the row.`);
}
