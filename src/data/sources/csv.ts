import type { ValueInfo } from "../../onnx/graph.js";
import { InputError } from "../../util/errors.js";
import { streamText } from "../../util/text-file.js";
import { someOf } from "../../util/words.js";
import { type Part, type SourceArray, showShape, textArray, untypedArray } from "../core/array.js";
import { asSamples, sampleDims } from "../core/shapes.js";
import {
  decimalMarkOf,
  isNumber,
  LABEL_COLUMN,
  numberIn,
  type Row,
  sniffTable,
  sniffTextTable,
  splitRows,
  type Table,
} from "./csv-table.js";
import type { SourceContext } from "./source.js";

/** Reads a CSV or TSV file that has a row for each sample, streaming it as one part for each block of rows. */
export async function* readCsv(path: string, context: SourceContext): AsyncGenerator<Part> {
  const readsText = context.inputs.some(({ type }) => type === "string");
  const table = await (readsText ? sniffTextTable(path) : sniffTable(path, context.notes));
  const groups = groupColumns(path, table, context);
  const numeric = groups.flatMap(({ columns, isText }) => (isText ? [] : columns));
  const mark = decimalMarkOf(path, table.sample, numeric, table.delimiter);

  const numberAt = ({ line, cells }: Row, column: number): number => {
    const cell = cells[column] ?? "";
    const value = numberIn(cell, mark);
    if (!Number.isNaN(value)) return value;
    const name = table.names?.[column] ? `"${table.names[column]}"` : column + 1;
    const found = cell ? `holds ${JSON.stringify(cell.slice(0, 40))}` : "is empty";
    throw new InputError(
      `${path}:${line}: column ${name} ${found}, where a number such as 0${mark}5 should be. Fix or remove the row.`,
    );
  };
  const arrayOf = ({ columns, isText, input }: ColumnGroup, rows: Row[]): SourceArray => {
    if (isText) {
      const texts = rows.flatMap(({ cells }) => columns.map((column) => cells[column] ?? ""));
      const flat = textArray([texts.length], texts);
      return (input && asSamples(flat, input, context.inputs, rows.length)) ?? flat;
    }
    const values = new Float64Array(rows.length * columns.length);
    let filled = 0;
    for (const row of rows) for (const column of columns) values[filled++] = numberAt(row, column);
    const flat = untypedArray([values.length], values);
    return (input && asSamples(flat, input, context.inputs, rows.length)) ?? flat;
  };
  for await (const rows of dataRows(path, table, readsText)) {
    const arrays = new Map(groups.map((group) => [group.name, arrayOf(group, rows)]));
    yield { origin: path, arrays, lines: rows.map(({ line }) => line) };
  }
}

async function* dataRows(
  path: string,
  { delimiter, width, names, sample }: Table,
  readsText: boolean,
): AsyncGenerator<Row[]> {
  let last = sample[0];
  for await (const rows of splitRows(path, delimiter, streamText(path), sample[0].line)) {
    const wide = rows.find(({ cells }) => cells.length > width);
    if (wide) {
      const found = `this row has ${wide.cells.length} cells, but the table has ${width} columns`;
      throw new InputError(`${path}:${wide.line}: ${found}. Fix or remove the row.`);
    }
    last = rows.at(-1) ?? last;
    if (rows.length) yield rows;
  }
  if (!readsText && names?.[0] !== "text" && /^(grand total|totals?|sum):?$/i.test(last.cells[0])) {
    throw new InputError(
      `${path}:${last.line}: the row "${last.cells[0]}" looks like totals, not a sample. Remove it.`,
    );
  }
}

/** The columns that make up one array. */
interface ColumnGroup {
  name: string;
  columns: number[];
  isText: boolean;
  input?: ValueInfo;
}

const ROW_NAME = /^(|unnamed: 0|id|index|#)$/i;

/** Assigns each column to one of the model's inputs, to the labels, or as text to the extras. */
function groupColumns(path: string, table: Table, { inputs, notes }: SourceContext): ColumnGroup[] {
  const { names, sample } = table;
  const nameOf = (column: number): string => names?.[column] || `column ${column + 1}`;
  const used = Array.from({ length: table.width }, (_, column) => column).filter(
    (column) => names?.[column] || sample.some(({ cells }) => cells[column]),
  );
  const holdsNumbers = (column: number): boolean =>
    names?.[column] !== "text" && sample.some(({ cells }) => isNumber(cells[column]));
  const named = inputs.map(({ name }) =>
    names ? used.filter((column) => ownerOf(names[column], inputs) === name) : [],
  );
  const claimed = new Set(named.flat());
  const candidates = used.filter((column) => !claimed.has(column) && LABEL_COLUMN.test(nameOf(column)));
  const labels = candidates.find((column) => /^label/i.test(nameOf(column))) ?? candidates.at(0);

  const groups = inputs.map((input, at): ColumnGroup => {
    const fits = (columns: number[]): boolean => columns.length > 0 && !!sampleDims(input, inputs, columns.length);
    const isText = input.type === "string";
    const isFeature = (column: number): boolean =>
      column !== labels && holdsNumbers(column) !== isText && !(names && ROW_NAME.test(names[column]));
    // A model's only input takes every numeric column. If those don't fit, it takes the columns named after it.
    const choices = inputs.length > 1 ? [named[at]] : [used.filter(isFeature), named[at]];
    const columns = (isText ? choices.toReversed() : choices).find(fits);
    if (columns) {
      if (isText && !named[at].length) notes.add(`Took the first row of ${path} for a header.`);
      const numberOf = (column: number): number => Number(/(\d+)\]?$/.exec(nameOf(column))?.[1] ?? 0);
      if (columns.every((column) => claimed.has(column))) columns.sort((a, b) => numberOf(a) - numberOf(b));
      return { name: input.name, columns, isText, input };
    }
    const fix =
      inputs.length > 1
        ? `Name its columns in a header: "${input.name}", or "${input.name}_0", "${input.name}_1" and so on`
        : 'Give one for each value of a sample; a column of labels needs the header "label"';
    const found = choices[0].length ? ` (${someOf(choices[0].map(nameOf), 8)})` : "";
    const texts = used.filter((column) => !holdsNumbers(column)).map(nameOf);
    throw new InputError(
      `${path} has ${choices[0].length} columns of ${isText ? "text" : "numbers"}${found} for input "${input.name}", ` +
        `but the model expects ${showShape(input.shape ?? [])}. ${fix}.` +
        (texts.length && !isText ? ` These hold text, not plain numbers: ${someOf(texts)}.` : ""),
    );
  });
  if (labels !== undefined) groups.push({ name: "labels", columns: [labels], isText: !holdsNumbers(labels) });

  const taken = new Set(groups.flatMap(({ columns }) => columns));
  const rest = used.filter((column) => !taken.has(column));
  if (rest.length) notes.add(`These columns of ${path} don't feed the model: ${someOf(rest.map(nameOf))}.`);
  const extras = rest.map((column) => ({ name: nameOf(column), columns: [column], isText: true }));
  return [...groups, ...extras.filter(({ name }) => !groups.some((group) => group.name === name))];
}

/** Returns the input that a column is named after. Columns of input x may be x, x_0, x.0, x[0] or x0. */
function ownerOf(column: string, inputs: ValueInfo[]): string | undefined {
  const stems = [column, column.replace(/[_. ]\d+$|\[\d+\]$/, ""), column.replace(/\d+$/, "")];
  return stems.find((stem) => inputs.some(({ name }) => name === stem));
}
