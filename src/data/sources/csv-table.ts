// Splits CSV text into rows, and detects a file's delimiter and header from its first rows.

import { finished } from "node:stream/promises";
import { codeOf, InputError } from "../../util/errors.js";
import { streamText } from "../../util/text-file.js";
import { someOf } from "../../util/words.js";
import { isFormatted, isNumber } from "./csv-numbers.js";
import { LABEL_COLUMN } from "./table-readings.js";

/** A CSV file's structure, as its first rows show it. */
export interface Table {
  delimiter: string;
  width: number;
  /** The header's cells, if there is one. */
  names?: string[];
  /** The first rows of data. */
  sample: Row[];
}

const COMMENT = /^#(\s|$)/;
/** What pandas and spreadsheets write for a missing number. */
const MISSING = /^(nan|#?n\/?a|null|none|inf|#[a-z/0]+[!?])$/i;
const SAMPLE_CHARACTERS = 2 ** 16;
const SAMPLE_LINES = 8;
const MAX_SAMPLE_CHARACTERS = 2 ** 26;

const isNumeric = (cell: string): boolean => isNumber(cell) || isFormatted(cell);

export async function sniffTable(path: string, notes: Set<string>): Promise<Table> {
  const text = await startOf(path);
  const split = async (delimiter: string): Promise<Omit<Table, "width"> & { score: number }> => {
    // Take only the complete rows, because the text may end in the middle of one.
    const sample: Row[] = (await splitRows(path, delimiter, [text]).next()).value;
    return { delimiter, sample, score: sample.reduce((sum, { cells }) => sum + cells.filter(isNumeric).length, 0) };
  };
  // The right delimiter gives the most numeric cells. A space is the last resort, since it also splits sentences.
  const [best] = (await Promise.all(["\t", ";", "|", ","].map(split))).sort((a, b) => b.score - a.score);
  const { delimiter, sample: rows, score } = best.score ? best : await split(" ");
  if (!score) throw new InputError(`${path} has no rows of numbers. Give a row of numbers for each sample.`);

  const typical = typicalRow(rows);
  const first = rows.findIndex((row, at) => row === typical || !isHeading(row, typical, rows[at - 1]));
  const headings = rows.slice(0, first);
  const full = headings.filter(({ cells }) => cells.length >= typical.cells.length);
  const header = full.findLast(({ cells }) => cells.some((cell) => LABEL_COLUMN.test(cell))) ?? full.at(-1);
  const skipped = headings.filter((row) => row !== header && !/^sep=/i.test(row.cells[0])).map(({ line }) => line);
  if (skipped.length) notes.add(`Skipped the headings of ${path}, on line ${someOf(skipped.map(String))}.`);
  if (header && isCounting(header.cells)) notes.add(`Took line ${header.line} of ${path} for column numbers.`);
  const names = header?.cells.map((cell, at) => (at ? cell : cell.replace(/^#\s*/, "")));
  // np.savetxt puts "# " before its header.
  if (delimiter === " " && header?.cells[0] === "#") names?.shift();
  return { delimiter, width: (names ?? typical.cells).length, names, sample: rows.slice(first) };
}

/** Like `sniffTable`, for a model that reads text. Words can't tell a header from a sample, so the first row is the header. */
export async function sniffTextTable(path: string): Promise<Table> {
  const text = await startOf(path);
  const split = async (delimiter: string): Promise<Table> => {
    const [header, ...sample]: Row[] = (await splitRows(path, delimiter, [text]).next()).value;
    return { delimiter, width: header?.cells.length ?? 0, names: header?.cells, sample };
  };
  // A single column is split at tabs, so that its text may hold commas.
  const [table] = (await Promise.all(["\t", ";", "|", ","].map(split))).sort((a, b) => b.width - a.width);
  if (table.sample.length === 0) throw new InputError(`${path} has no samples. Give a header, then a row for each.`);
  return table;
}

/** Reads enough of the file's start to detect its structure. */
async function startOf(path: string): Promise<string> {
  let text = "";
  let lines = 0;
  for await (const piece of streamText(path)) {
    text += piece;
    lines += piece.split("\n").length - 1;
    const isEnough = lines >= SAMPLE_LINES ? text.length >= SAMPLE_CHARACTERS : text.length >= MAX_SAMPLE_CHARACTERS;
    if (isEnough) return text;
  }
  // csv-parse looks a few bytes ahead, so it needs some blank lines to complete the last row.
  return text + "\n".repeat(8);
}

/** Picks a row of data that is neither a title nor a mistake: the last with the usual counts of cells and numbers. */
function typicalRow(rows: Row[]): Row {
  const tally = new Map<string, number>();
  let [typical, most] = [rows[0], 0];
  for (const row of rows) {
    const numbers = row.cells.filter(isNumeric).length;
    const key = `${row.cells.length} ${numbers}`;
    const votes = (tally.get(key) ?? 0) + numbers;
    tally.set(key, votes);
    if (votes >= most) [typical, most] = [row, votes];
  }
  return typical;
}

/** Whether the row has words where the data has numbers. */
function isHeading({ cells }: Row, typical: Row, previous: Row | undefined): boolean {
  if (COMMENT.test(cells[0]) && !COMMENT.test(typical.cells[0])) return true;
  if (isCounting(cells)) return (previous?.cells.length ?? 0) < cells.length;
  // A percentage above plain numbers is a column's name, such as "25%".
  const isValue = (at: number, cell = cells[at] ?? ""): boolean =>
    isNumeric(cell) && !(cell.endsWith("%") && isNumber(typical.cells[at]));
  const compared = typical.cells.flatMap((cell, at) => (isNumeric(cell) ? [at] : []));
  const hasWords = cells.some((cell, at) => cell && !isValue(at) && !MISSING.test(cell));
  const isMostlyWords = hasWords && compared.filter((at) => isValue(at)).length < compared.length / 2;
  return isMostlyWords || cells.some((cell, at) => LABEL_COLUMN.test(cell) && cell !== typical.cells[at]);
}

/** Whether the cells are 0, 1, 2, …, which is the header that pandas writes for columns without names. */
function isCounting(cells: string[]): boolean {
  const numbers = cells[0] === "" ? cells.slice(1) : cells;
  return cells.length >= 3 && numbers.every((cell, at) => cell === String(at));
}

export interface Row {
  /** The line where the row starts, counted from 1. */
  line: number;
  /** The trimmed cells, without the empty ones at the end. There is at least one. */
  cells: string[];
}

const MAX_ROW_CHARACTERS = 2 ** 25;
/** csv-parse leaves the quotes on a cell that has blanks after its closing quote. */
const QUOTED_AND_PADDED = /^"(.*)"\s+$/s;

/**
 * Splits text with `\n` line ends into rows (RFC 4180, with any delimiter), from `firstLine` on. Yields the rows that
 * each piece completes, and then the remaining ones. When the delimiter is a space, a run of spaces counts as one.
 */
export async function* splitRows(
  path: string,
  delimiter: string,
  pieces: AsyncIterable<string> | Iterable<string>,
  firstLine = 1,
): AsyncGenerator<Row[]> {
  const { parse } = await import("csv-parse");
  const rows: Row[] = [];
  let nextLine = firstLine;
  let blankLines = 0;
  const rowLine = (): number => nextLine + parser.info.empty_lines - blankLines;
  let unfinishedLength = 0;
  const addRow = (record: string[]): null => {
    const cells = record
      .filter((cell) => cell || delimiter !== " ")
      .map((cell) => (cell[0] === '"' ? cell.replace(QUOTED_AND_PADDED, "$1") : cell).trim());
    while (cells.at(-1) === "") cells.pop();
    if (cells.length) rows.push({ line: rowLine(), cells });
    nextLine = parser.info.lines + 1;
    blankLines = parser.info.empty_lines;
    unfinishedLength = 0;
    return null;
  };
  const parser = parse({
    delimiter,
    record_delimiter: "\n",
    ltrim: true,
    relax_quotes: true,
    relax_column_count: true,
    // csv-parse is slow on each row that is not as wide as its first, so it must skip titles and blank lines itself.
    from_line: firstLine,
    skip_empty_lines: true,
    on_record: addRow,
  });
  // Errors reach the callbacks of write and end. Without a listener, they would also end the process.
  parser.on("error", () => {});
  for await (const piece of pieces) {
    unfinishedLength += piece.length;
    await new Promise<void>((resolve, reject) => parser.write(piece, (error) => (error ? reject(error) : resolve())));
    if (unfinishedLength > MAX_ROW_CHARACTERS) {
      const problem = `this row is past the limit of ${MAX_ROW_CHARACTERS} characters`;
      throw new InputError(`${path}:${rowLine()}: ${problem}. Close its quote, or use .npy.`);
    }
    yield rows.splice(0);
  }
  await finished(parser.end().resume()).catch((error: unknown) => {
    if (codeOf(error) !== "CSV_QUOTE_NOT_CLOSED") throw error;
    throw new InputError(`${path}:${rowLine()}: a quote (") is never closed. Close it or remove it.`);
  });
  yield rows;
}
