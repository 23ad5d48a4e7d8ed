import { InputError } from "../../common/errors.js";
import { streamText } from "../../common/text.js";
import { isNumber } from "./csv-numbers.js";
import { type Row, RowSplitter } from "./csv-rows.js";
import { someOf } from "./listing.js";

/** A CSV file's structure, as its first rows show it. */
export interface Table {
  delimiter: string;
  width: number;
  /** The header's cells, if there is one. */
  names?: string[];
  /** The first rows of data. */
  sample: Row[];
}

export const LABEL_COLUMN = /^(labels?|target|class)$/i;
const COMMENT = /^#(\s|$)/;
/** What pandas and spreadsheets write for a missing number. */
const MISSING = /^(nan|#?n\/?a|null|none|inf|#[a-z/0]+[!?])$/i;
const SAMPLE_CHARACTERS = 2 ** 16;
const SAMPLE_LINES = 8;
const MOST_SAMPLE_CHARACTERS = 2 ** 26;

export async function sniffTable(path: string, notes: Set<string>): Promise<Table> {
  const text = await startOf(path);
  const split = (delimiter: string): Omit<Table, "width"> & { score: number } => {
    const sample = new RowSplitter(path, delimiter).push(text);
    return { delimiter, sample, score: sample.reduce((sum, { cells }) => sum + cells.filter(isNumber).length, 0) };
  };
  // The right delimiter leaves the most numbers. Blanks come last, since they also split sentences.
  const [best] = ["\t", ";", "|", ","].map(split).sort((a, b) => b.score - a.score);
  const { delimiter, sample: rows, score } = best.score ? best : split(" ");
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

/** Whole lines from the start of the file. */
async function startOf(path: string): Promise<string> {
  let text = "";
  let lines = 0;
  for await (const piece of streamText(path)) {
    text += piece;
    lines += piece.split("\n").length - 1;
    const isEnough = lines >= SAMPLE_LINES ? text.length >= SAMPLE_CHARACTERS : text.length >= MOST_SAMPLE_CHARACTERS;
    if (isEnough) return text;
  }
  return `${text}\n`;
}

/** The last row with the commonest counts of cells and of numbers: neither a title nor a row with a mistake. */
function typicalRow(rows: Row[]): Row {
  const tally = new Map<string, number>();
  let [typical, most] = [rows[0], 0];
  for (const row of rows) {
    const numbers = row.cells.filter(isNumber).length;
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
  const compared = typical.cells.flatMap((cell, at) => (isNumber(cell) ? [cells[at] ?? ""] : []));
  const hasWords = cells.some((cell) => cell && !isNumber(cell) && !MISSING.test(cell));
  const isMostlyWords = hasWords && compared.filter(isNumber).length < compared.length / 2;
  return isMostlyWords || cells.some((cell, at) => LABEL_COLUMN.test(cell) && cell !== typical.cells[at]);
}

/** The header that pandas writes for columns without names: 0, 1, 2, … */
function isCounting(cells: string[]): boolean {
  const numbers = cells[0] === "" ? cells.slice(1) : cells;
  return cells.length >= 3 && numbers.every((cell, at) => cell === String(at));
}
