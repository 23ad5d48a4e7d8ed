// Reads the numbers in CSV cells, as spreadsheets in any locale write them.

import { InputError } from "../../util/errors.js";

export type DecimalMark = "." | ",";

const PLAIN = /^[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?$/i;
const GROUPED = {
  ".": /^[-+]?[1-9]\d{0,2}([,'’\s]\d{3})+(\.\d*)?$/,
  ",": /^[-+]?[1-9]\d{0,2}((\.\d{3})+|(['’\s]\d{3})+)(,\d*)?$/,
};
const WORDS = new Map([
  ["true", 1],
  ["false", 0],
  ["-inf", Number.NEGATIVE_INFINITY],
]);

/** Parses a cell with the given decimal mark. Returns NaN if it is not a number. */
export function numberIn(cell: string, mark: DecimalMark): number {
  if (mark === "." && PLAIN.test(cell)) return Number(cell);
  const signed = cell.replace("−", "-");
  const groups = mark === "." ? /[,'’\s]/g : /[.'’\s]/g;
  const digits = GROUPED[mark].test(signed) ? signed.replace(groups, "") : signed;
  const plain = digits.replace(mark, ".");
  if (PLAIN.test(plain) && (mark === "." || !digits.includes("."))) return Number(plain);
  return WORDS.get(signed.toLowerCase()) ?? Number.NaN;
}

export function isNumber(cell: string | undefined = ""): boolean {
  return !Number.isNaN(numberIn(cell, ".")) || !Number.isNaN(numberIn(cell, ","));
}

const TRUTHS = new Map([
  ...["true", "yes", "y", "t", "on", "ja", "oui", "wahr", "vrai"].map((word) => [word, 1] as const),
  ...["false", "no", "n", "f", "off", "nein", "non", "falsch", "faux"].map((word) => [word, 0] as const),
]);

/** Returns 1 for a word that means yes, and 0 for one that means no. */
export function truthIn(cell: string): number | undefined {
  return TRUTHS.get(cell.toLowerCase());
}

/** Parses a number in a spreadsheet's format: `10%`, `$5`, `(5)` or `5-` for -5, or in full-width digits. */
function formattedIn(cell: string, mark: DecimalMark): number {
  if (cell.length > 64) return Number.NaN;
  const narrow = cell.replace(/[！-～]/g, (character) => character.normalize("NFKC"));
  const bare = narrow.replace(/\s*\p{Sc}\s*/u, "").replace(/^\((.*)\)$|^(.*)-$/, "-$1$2");
  if (!/\d/.test(bare)) return Number.NaN;
  if (!bare.endsWith("%")) return numberIn(bare, mark);
  // Moving the exponent gives the same double as the fraction written out, which dividing may not.
  const [digits, exponent] = numberIn(bare.slice(0, -1).trim(), mark).toExponential().split("e");
  return Number(`${digits}e${Number(exponent) - 2}`);
}

export function isFormatted(cell: string): boolean {
  return !Number.isNaN(formattedIn(cell, ".")) || !Number.isNaN(formattedIn(cell, ","));
}

/** Parses a cell that feeds the model: a plain or formatted number, or a yes or no. Returns NaN for anything else. */
export function valueIn(cell: string, mark: DecimalMark): number {
  const plain = numberIn(cell, mark);
  return Number.isNaN(plain) ? (truthIn(cell) ?? formattedIn(cell, mark)) : plain;
}

/** Detects the decimal mark from the first number that is valid with only one of the two marks. */
export function decimalMarkOf(
  path: string,
  rows: readonly { line: number; cells: string[] }[],
  columns: number[],
  delimiter: string,
): DecimalMark {
  let ambiguous: { line: number; cell: string } | undefined;
  let hasPoints = false;
  for (const { line, cells } of rows) {
    for (const cell of columns.map((column) => cells[column] ?? "")) {
      const [point, comma] = [valueIn(cell, "."), valueIn(cell, ",")];
      if (Number.isNaN(point) !== Number.isNaN(comma)) return Number.isNaN(point) ? "," : ".";
      if (Object.is(point, comma)) continue;
      if (cell.includes(".")) hasPoints = true;
      else ambiguous ??= { line, cell };
    }
  }
  // Unless another number has a decimal comma, "1.234" has a decimal point.
  if (!ambiguous || hasPoints) return ".";
  if (delimiter === ";") return ",";
  throw new InputError(
    `${path}:${ambiguous.line}: the comma in "${ambiguous.cell}" may mark decimals or thousands. ` +
      "Save the numbers with decimal points and no thousands separators.",
  );
}
