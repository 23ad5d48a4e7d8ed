// The content of a page, as data. Every string is plain text, which is escaped when the page is rendered.

import type { TopLevelSpec } from "vega-lite";

export type Tone = "good" | "bad" | "warn" | "muted";

export interface Chart {
  kind: "chart";
  /** The id is unique in the page, and must be valid as a file name. */
  id: string;
  title: string;
  /** The caption explains how to read the chart. */
  caption?: string;
  /** The chart's share of the page's width. The default is the full width. */
  span?: "half" | "third";
  /** A single or layered view with a height and no width. Use `currentColor` for text and lines, for both themes. */
  spec: TopLevelSpec;
}

/** A table cell. In the object form, `order` is the sort key and `hint` is the tooltip. */
export type Cell = string | number | null | { text: string; order?: number; hint?: string; tone?: Tone };

/** A table that the reader can sort. A long one is split into pages. */
export interface Table {
  kind: "table";
  id: string;
  columns: string[];
  rows: Cell[][];
}

export interface Card {
  label: string;
  value: string;
  /** A short label that is shown beside the value. */
  badge?: { text: string; tone: Tone };
  /** Bars are scaled to the longest one. The last bar is highlighted, and stands for `value`. */
  bars?: { label: string; length: number; text: string }[];
  note?: string;
}

export type Block =
  | Chart
  | Table
  | { kind: "text"; text: string; tone?: Tone }
  | { kind: "cards"; cards: Card[] }
  | { kind: "properties"; title?: string; properties: [string, string][]; note?: string; span?: "half" }
  | { kind: "findings"; title: string; items: { claim: string; evidence: string }[]; span?: "half" }
  | { kind: "commands"; title: string; commands: { purpose: string; line: string }[]; span?: "half" };

export interface Section {
  /** Only the page's opening section has no heading. */
  heading?: string;
  text?: string;
  /** A section without blocks is left out of the page. */
  blocks: Block[];
}

export interface Page {
  title: string;
  subtitle?: string;
  sections: Section[];
}
