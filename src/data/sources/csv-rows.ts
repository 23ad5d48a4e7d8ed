import { InputError } from "../../common/errors.js";

export interface Row {
  /** Where it starts, from 1. */
  line: number;
  /** Trimmed, without the empty ones at the end. Never empty. */
  cells: string[];
}

const MOST_ROW_CHARACTERS = 2 ** 25;

/** Splits text that arrives in pieces into rows (RFC 4180, with any delimiter). Spaces in a row count as one. */
export class RowSplitter {
  private state: "start" | "plain" | "quoted" | "closed" = "start";
  private cell = "";
  private cells: string[] = [];
  private line = 1;
  private rowLine = 1;
  private rowLength = 0;
  private readonly token: RegExp;

  constructor(
    private readonly path: string,
    private readonly delimiter: string,
  ) {
    this.token = new RegExp(`[^"\\n${delimiter}]+|[^]`, "g");
  }

  /** The rows that `text` completes. Line ends are `\n`. */
  push(text: string): Row[] {
    const rows: Row[] = [];
    this.rowLength += text.length;
    for (const token of text.match(this.token) ?? []) {
      if (token === "\n") this.line++;
      if (token === '"') this.readQuote();
      else if (this.state === "quoted") this.cell += token;
      else if (token === "\n") this.endRow(rows);
      else if (token === this.delimiter) this.endCell();
      else if (this.state !== "start" || token.trim()) {
        this.cell += token;
        this.state = "plain";
      }
    }
    if (this.rowLength > MOST_ROW_CHARACTERS) {
      this.refuse(`this row is past the limit of ${MOST_ROW_CHARACTERS} characters. Close its quote, or use .npy`);
    }
    return rows;
  }

  end(): Row[] {
    if (this.state === "quoted") this.refuse('a quote (") is never closed. Close it or remove it');
    return this.push("\n");
  }

  private readQuote(): void {
    if (this.state === "plain" || this.state === "closed") this.cell += '"';
    if (this.state !== "plain") this.state = this.state === "quoted" ? "closed" : "quoted";
  }

  private endCell(): void {
    if (this.delimiter !== " " || this.state !== "start") this.cells.push(this.cell.trim());
    this.cell = "";
    this.state = "start";
  }

  private endRow(rows: Row[]): void {
    this.endCell();
    while (this.cells.at(-1) === "") this.cells.pop();
    if (this.cells.length) rows.push({ line: this.rowLine, cells: this.cells });
    this.cells = [];
    this.rowLine = this.line;
    this.rowLength = 0;
  }

  private refuse(problem: string): never {
    throw new InputError(`${this.path}:${this.rowLine}: ${problem}.`);
  }
}
