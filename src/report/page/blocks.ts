import type { TopLevelSpec } from "vega-lite";

/*
 * What a page is made of. Every string is plain text: the page escapes it.
 */

export type Tone = "good" | "bad" | "warn" | "muted";

export interface Chart {
  kind: "chart";
  /** Unique in the page, and fit to be a file's name. */
  id: string;
  title: string;
  /** How to read it. */
  caption?: string;
  /** How much of the page's width it takes. The default is all. */
  span?: "half" | "third";
  /** A single or layered view with a height and no width. Draw ink in `currentColor`, so that it suits both themes. */
  spec: TopLevelSpec;
}

/** `order` is what a text sorts by, and `hint` is its tooltip. */
export type Cell = string | number | null | { text: string; order?: number; hint?: string; tone?: Tone };

/** Sortable, and in pages once it is long. */
export interface Table {
  kind: "table";
  id: string;
  columns: string[];
  rows: Cell[][];
}

export interface Card {
  label: string;
  value: string;
  /** Beside the value. */
  badge?: { text: string; tone: Tone };
  /** Lengths are relative to the longest. The last bar is the one that `value` is about. */
  bars?: { label: string; length: number; text: string }[];
  note?: string;
}

export type Block =
  | Chart
  | Table
  | { kind: "text"; text: string; tone?: Tone }
  | { kind: "cards"; cards: Card[] }
  | { kind: "facts"; title?: string; facts: [string, string][]; note?: string; span?: "half" }
  | { kind: "findings"; title: string; items: { claim: string; evidence: string }[]; span?: "half" }
  | { kind: "commands"; title: string; commands: { purpose: string; line: string }[]; span?: "half" };

export interface Section {
  /** A section without a heading opens the page. */
  heading?: string;
  text?: string;
  /** A section with none is left out. */
  blocks: Block[];
}

export interface Page {
  title: string;
  subtitle?: string;
  sections: Section[];
}
