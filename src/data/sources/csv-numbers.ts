import { InputError } from "../../common/errors.js";
import type { Row } from "./csv-rows.js";

export type DecimalMark = "." | ",";

const PLAIN = /^[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?$/i;
const GROUPED = {
  ".": /^[-+]?[1-9]\d{0,2}([,'’\s]\d{3})+(\.\d*)?$/,
  // With points for groups, only a decimal comma makes it certain: "1.234" alone is refused.
  ",": /^[-+]?[1-9]\d{0,2}((\.\d{3})+,\d*|(['’\s]\d{3})+(,\d*)?)$/,
};
const WORDS = new Map([
  ["true", 1],
  ["false", 0],
  ["-inf", Number.NEGATIVE_INFINITY],
]);

/** NaN if the cell is no number. */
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

/** The first number that only one mark can explain decides. */
export function decimalMarkOf(path: string, rows: Row[], columns: number[], delimiter: string): DecimalMark {
  let ambiguous: { line: number; cell: string } | undefined;
  for (const { line, cells } of rows) {
    for (const cell of columns.map((column) => cells[column] ?? "")) {
      const [point, comma] = [numberIn(cell, "."), numberIn(cell, ",")];
      if (Number.isNaN(point) !== Number.isNaN(comma)) return Number.isNaN(point) ? "," : ".";
      if (!Object.is(point, comma)) ambiguous ??= { line, cell };
    }
  }
  if (!ambiguous) return ".";
  if (delimiter === ";") return ",";
  throw new InputError(
    `${path}:${ambiguous.line}: the comma in "${ambiguous.cell}" may mark decimals or thousands. ` +
      "Save the numbers with decimal points and no thousands separators.",
  );
}
