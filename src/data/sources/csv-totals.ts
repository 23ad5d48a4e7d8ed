// Removes the rows that spreadsheets put below the data: totals and averages.

import { InputError } from "../../util/errors.js";
import type { Row } from "./csv-table.js";

interface TotalsOptions {
  path: string;
  /** The columns that feed the model with numbers. */
  columns: number[];
  /** The column of free text, where a sample may well say "total". */
  textColumn?: number;
  numberIn(cell: string): number;
  notes: Set<string>;
  warnings: Set<string>;
}

const LAST_ROWS = 4;
const TOTAL = /^((grand |sub-?)?totals?|sum|summe|gesamt|totale|totaal|somme|suma|合计|合計):?$/i;
const AVERAGE = /^(average|avg|mean):?$/i;
const CODE_FENCE = /^`{3,}$/;
/** With fewer numbers than this adding up, a row without a caption may match by chance. */
const MIN_ADDENDS = 4;

/** Yields the same blocks of rows, without any of the last few rows that sum up the others. */
export async function* withoutTotals(blocks: AsyncIterable<Row[]>, options: TotalsOptions): AsyncGenerator<Row[]> {
  const sums = new ColumnSums(options);
  const held: Row[][] = [];
  for await (const block of blocks) {
    held.push(block);
    while (held.slice(1).flat().length >= LAST_ROWS) {
      const rows = held.shift() ?? [];
      for (const row of rows) sums.add(row);
      yield rows;
    }
  }
  const rows = held.flat().filter(({ cells }) => cells.length > 1 || !CODE_FENCE.test(cells[0]));
  const samples = new Set<Row>();
  for (const [at, row] of rows.entries()) {
    if (at >= rows.length - LAST_ROWS && isSummary(row, at === rows.length - 1, sums, options)) continue;
    sums.add(row);
    samples.add(row);
  }
  yield* held.map((block) => block.filter((row) => samples.has(row))).filter(({ length }) => length);
}

function isSummary(row: Row, isLast: boolean, sums: ColumnSums, options: TotalsOptions): boolean {
  const { path, columns, textColumn, notes, warnings } = options;
  const { line, cells } = row;
  if (!columns.length) return false;
  const caption = cells.find((cell) => TOTAL.test(cell) || AVERAGE.test(cell));
  const addends = sums.addendsOf(row, caption !== undefined && AVERAGE.test(caption));
  if (caption && addends >= 2) notes.add(`Skipped the row "${caption}" of ${path}, on line ${line}.`);
  else if (isLast && addends >= MIN_ADDENDS) {
    warnings.add(`Skipped line ${line} of ${path}: it holds the totals of the rows above, so it is not a sample.`);
  } else if (isLast && textColumn !== 0 && TOTAL.test(cells[0])) {
    throw new InputError(`${path}:${line}: the row "${cells[0]}" looks like totals, not a sample. Remove it.`);
  } else return false;
  return true;
}

class ColumnSums {
  private rows = 0;
  private readonly sums: Float64Array;
  private readonly nonzero: Float64Array;

  constructor(private readonly options: TotalsOptions) {
    this.sums = new Float64Array(options.columns.length);
    this.nonzero = new Float64Array(options.columns.length);
  }

  add({ cells }: Row): void {
    const { columns, numberIn } = this.options;
    this.rows++;
    for (let at = 0; at < columns.length; at++) {
      const value = numberIn(cells[columns[at]] ?? "");
      if (!value) continue;
      this.sums[at] += value;
      this.nonzero[at]++;
    }
  }

  /** Counts the values that the row's numbers add up, or returns 0 if one of them is not its column's sum or mean. */
  addendsOf({ cells }: Row, isMean: boolean): number {
    let addends = 0;
    for (const [at, column] of this.options.columns.entries()) {
      const cell = cells[column] ?? "";
      const value = this.options.numberIn(cell);
      if (Number.isNaN(value)) continue;
      const expected = this.sums[at] / (isMean ? this.rows : 1);
      // A spreadsheet adds exact values, but saves them as it shows them: rounded.
      const decimals = /[.,](\d+)$/.exec(cell)?.[1].length;
      const rounding = decimals ? 0.5 * 10 ** -decimals : 1e-9;
      if (!(Math.abs(value - expected) <= rounding + 1e-3 * Math.abs(expected))) return 0;
      if (this.nonzero[at] > 1 && value !== 0 && Number.isFinite(expected)) addends += this.nonzero[at];
    }
    return addends;
  }
}
