import { InputError } from "../../common/errors.js";
import { streamText } from "../../common/text.js";
import { type Part, type SourceArray, textArray, untypedArray } from "../array.js";
import { asSamples } from "../shapes.js";
import { type ColumnGroup, groupColumns } from "./csv-columns.js";
import { decimalMarkOf, numberIn } from "./csv-numbers.js";
import { type Row, RowSplitter } from "./csv-rows.js";
import { sniffTable, type Table } from "./csv-table.js";
import type { SourceContext } from "./source.js";

/** A row for each sample. */
export async function* readCsv(path: string, context: SourceContext): AsyncGenerator<Part> {
  const table = await sniffTable(path, context.notes);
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
      const texts = rows.map(({ cells }) => cells[columns[0]] ?? "");
      return textArray([rows.length], texts);
    }
    const values = new Float64Array(rows.length * columns.length);
    let filled = 0;
    for (const row of rows) for (const column of columns) values[filled++] = numberAt(row, column);
    const flat = untypedArray([values.length], values);
    return (input && asSamples(flat, input, context.inputs, rows.length)) ?? flat;
  };
  for await (const rows of dataRows(path, table)) {
    const arrays = new Map(groups.map((group) => [group.name, arrayOf(group, rows)]));
    yield { origin: path, arrays, lines: rows.map(({ line }) => line) };
  }
}

async function* dataRows(path: string, { delimiter, width, names, sample }: Table): AsyncGenerator<Row[]> {
  const splitter = new RowSplitter(path, delimiter);
  let last = sample[0];
  function* checked(all: Row[]): Generator<Row[]> {
    const rows = all.filter(({ line }) => line >= sample[0].line);
    const wide = rows.find(({ cells }) => cells.length > width);
    if (wide) {
      const found = `this row has ${wide.cells.length} cells, but the table has ${width} columns`;
      throw new InputError(`${path}:${wide.line}: ${found}. Fix or remove the row.`);
    }
    last = rows.at(-1) ?? last;
    if (rows.length) yield rows;
  }
  for await (const text of streamText(path)) yield* checked(splitter.push(text));
  yield* checked(splitter.end());
  if (names?.[0] !== "text" && /^(grand total|totals?|sum):?$/i.test(last.cells[0])) {
    throw new InputError(
      `${path}:${last.line}: the row "${last.cells[0]}" looks like totals, not a sample. Remove it.`,
    );
  }
}
