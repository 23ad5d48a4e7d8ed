import { InputError } from "../../util/errors.js";
import { streamText } from "../../util/text-file.js";
import { type Part, type SourceArray, textArray, untypedArray } from "../core/array.js";
import { asSamples } from "../core/shapes.js";
import type { SourceContext } from "../reading/source.js";
import { type DecimalMark, decimalMarkOf, isFormatted, isNumber, truthIn, valueIn } from "./csv-numbers.js";
import { type Row, sniffTable, sniffTextTable, splitRows, type Table } from "./csv-table.js";
import { withoutTotals } from "./csv-totals.js";
import { assignColumns, show } from "./table-columns.js";
import type { TableColumn } from "./table-readings.js";
import { labelArrays, MAX_WORDS, numberWords } from "./word-labels.js";

/** Reads a CSV or TSV file that has a row for each sample, streaming it as one part for each block of rows. */
export async function* readCsv(path: string, context: SourceContext): AsyncGenerator<Part> {
  const { inputs, notes, warnings } = context;
  const readsText = inputs.some(({ type }) => type === "string");
  const table = await (readsText ? sniffTextTable(path) : sniffTable(path, notes));
  const { features, label, extras } = assignColumns(path, columnsOf(table), context);
  if (readsText && features[0][0].name !== inputs[0].name) notes.add(`Took the first row of ${path} for a header.`);

  const numeric = features.flatMap((columns, at) => (inputs[at].type === "string" ? [] : columns.map(({ at }) => at)));
  const hasWords = label !== undefined && holdsWords(label, table);
  const mark = decimalMarkOf(
    path,
    table.sample,
    label && !hasWords ? [...numeric, label.at] : numeric,
    table.delimiter,
  );
  noteFormats(
    path,
    table.sample.flatMap(({ cells }) => numeric.map((at) => cells[at] ?? "")),
    mark,
    notes,
  );

  const totals = { path, columns: readsText ? [] : numeric, textColumn: table.names?.indexOf("text"), notes, warnings };
  const blocks = (): AsyncIterable<Row[]> =>
    withoutTotals(dataRows(path, table), { ...totals, numberIn: (cell) => valueIn(cell, mark) });
  const words = hasWords ? numberWords(path, await distinctCells(blocks(), label), context) : undefined;

  for await (const rows of blocks()) {
    const arrays = new Map(extras.map((column) => [column.name, textArray([rows.length], cellsOf(rows, [column]))]));
    if (label) {
      const labels = hasWords
        ? labelArrays(cellsOf(rows, [label]), words)
        : { labels: numbersOf(path, rows, [label], mark) };
      for (const [name, array] of Object.entries(labels)) arrays.set(name, array);
    }
    for (const [at, input] of inputs.entries()) {
      const texts = input.type === "string" && cellsOf(rows, features[at]);
      const flat = texts ? textArray([texts.length], texts) : numbersOf(path, rows, features[at], mark);
      arrays.set(input.name, asSamples(flat, input, inputs, rows.length) ?? flat);
    }
    yield { origin: path, arrays, lines: rows.map(({ line }) => line) };
  }
}

function columnsOf({ names, width, sample }: Table): TableColumn[] {
  // The last row may hold totals.
  const rows = sample.length > 3 ? sample.slice(0, -1) : sample;
  return Array.from({ length: width }, (_, at): TableColumn[] => {
    const name = names?.[at];
    if (!name && !sample.some(({ cells }) => cells[at])) return [];
    const cells = rows.map((row) => row.cells[at] ?? "");
    const filled = cells.filter(Boolean);
    const isPlain = name !== "text" && sample.some((row) => isNumber(row.cells[at]));
    const spelled = filled.filter((cell) => isFormatted(cell) || truthIn(cell) !== undefined);
    // A few cells such as "n/a" are reported with their lines later, and must not make the column text.
    const kind = isPlain ? "number" : name !== "text" && spelled.length > 0.8 * filled.length ? "formatted" : "text";
    const column = { at, name: name || `column ${at + 1}`, isNamed: Boolean(name), kind } as const;
    const role = name === "" ? "index" : undefined;
    return [{ ...column, role, sample: cells.map((cell) => valueIn(cell, ".")) }];
  }).flat();
}

/** Says how the cells that have another possible meaning are read. */
function noteFormats(path: string, cells: string[], mark: DecimalMark, notes: Set<string>): void {
  const share = cells.find((cell) => cell.endsWith("%") && isFormatted(cell));
  if (share) notes.add(`The percentages of ${path} are fractions: ${share} is ${valueIn(share, mark)}.`);
  const grouped = mark === "," && cells.find((cell) => /^[^,]*\.\d{3}$/.test(cell));
  if (grouped) notes.add(`${path} has decimal commas, so ${grouped} is ${valueIn(grouped, mark)}.`);
}

function holdsWords({ at }: TableColumn, { sample }: Table): boolean {
  const filled = sample.map(({ cells }) => cells[at]).filter(Boolean);
  const numbers = filled.filter((cell) => /\d/.test(cell) && (isNumber(cell) || isFormatted(cell)));
  return 2 * numbers.length < filled.length || !filled.length;
}

async function distinctCells(blocks: AsyncIterable<Row[]>, column: TableColumn): Promise<Set<string>> {
  const found = new Set<string>();
  for await (const rows of blocks) {
    for (const cell of cellsOf(rows, [column])) found.add(cell);
    if (found.size > MAX_WORDS + 1) break;
  }
  return found;
}

function cellsOf(rows: Row[], columns: TableColumn[]): string[] {
  return rows.flatMap(({ cells }) => columns.map(({ at }) => cells[at] ?? ""));
}

function numbersOf(path: string, rows: Row[], columns: TableColumn[], mark: DecimalMark): SourceArray {
  const values = new Float64Array(rows.length * columns.length);
  let filled = 0;
  for (const { line, cells } of rows) {
    for (const column of columns) {
      const cell = cells[column.at] ?? "";
      values[filled] = valueIn(cell, mark);
      if (!Number.isNaN(values[filled++])) continue;
      const found = cell ? `holds ${JSON.stringify(cell.slice(0, 40))}` : "is empty";
      const fix = column.kind === "text" ? "Encode its words as the model was trained" : "Fix or remove the row";
      throw new InputError(
        `${path}:${line}: ${show(column)} ${found}, where a number such as 0${mark}5 should be. ${fix}.`,
      );
    }
  }
  return untypedArray([values.length], values);
}

async function* dataRows(path: string, { delimiter, width, sample }: Table): AsyncGenerator<Row[]> {
  for await (const rows of splitRows(path, delimiter, streamText(path), sample[0].line)) {
    const wide = rows.find(({ cells }) => cells.length > width);
    if (wide) {
      const found = `this row has ${wide.cells.length} cells, but the table has ${width} columns`;
      throw new InputError(`${path}:${wide.line}: ${found}. Fix or remove the row.`);
    }
    if (rows.length) yield rows;
  }
}
