// Runs in the browser: the <report-table> element, which sorts, filters and pages the rows inside it.

/// <reference lib="dom" />
import type { Cell, Table } from "../page/blocks.js";

const PAGE_ROWS = 40;
/** A cell with more characters than this wraps. */
const LONG_TEXT = 60;

interface ViewState {
  sort?: { column: string; descending: boolean };
  page: number;
  filter: string;
}

function create<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]>,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const textOf = (cell: Cell): string => (typeof cell === "object" ? (cell?.text ?? "") : String(cell));
const keyOf = (cell: Cell): string | number => (typeof cell === "object" ? (cell?.order ?? textOf(cell)) : cell);
const collator = new Intl.Collator("en", { numeric: true });

/** Empty cells go last in either direction. */
function compare(a: string | number, b: string | number, descending: boolean): number {
  if (a === "" || b === "") return Number(a === "") - Number(b === "");
  const order = typeof a === "number" && typeof b === "number" ? a - b : collator.compare(String(a), String(b));
  return descending ? -order : order;
}

function cellElement(cell: Cell, numeric: boolean): HTMLElement {
  const [text, rich] = [textOf(cell), typeof cell === "object" ? cell : null];
  const className = [numeric && "number", text.length > LONG_TEXT && "long", rich?.tone].filter(Boolean).join(" ");
  return create("td", { className, ...(rich?.hint && { title: rich.hint }) }, text);
}

/** A table and its controls. It keeps the reader's sort order, filter and page when the dashboard sends new data. */
class TableWidget {
  private data: Pick<Table, "columns" | "rows"> = { columns: [], rows: [] };
  private readonly view: ViewState = { page: 0, filter: "" };
  private readonly table = create("table", {});
  private readonly count = create("span", {});
  private readonly back = create("button", { onclick: () => this.change({ page: this.view.page - 1 }) }, "Previous");
  private readonly next = create("button", { onclick: () => this.change({ page: this.view.page + 1 }) }, "Next");
  private readonly search: HTMLInputElement = create("input", {
    type: "search",
    placeholder: "Filter rows",
    ariaLabel: "Filter rows",
    oninput: () => this.change({ filter: this.search.value.toLowerCase(), page: 0 }),
  });
  private readonly pager = create("div", { className: "pager" }, this.search, this.count, this.back, this.next);
  private readonly scroller = create("div", { className: "scroller" }, this.table);

  /** Moves the table into `host`, and restores the scroll position and focus that moving an element resets. */
  showIn(host: HTMLElement, data: Table): void {
    const [{ scrollLeft }, typing] = [this.scroller, document.activeElement === this.search];
    this.data = data;
    host.replaceChildren(...(data.rows.length > PAGE_ROWS ? [this.pager] : []), this.scroller);
    this.change({});
    this.scroller.scrollLeft = scrollLeft;
    if (typing) this.search.focus({ preventScroll: true });
  }

  private visibleRows(): Cell[][] {
    const { sort, filter } = this.view;
    const matches = (row: Cell[]): boolean => row.some((cell) => textOf(cell).toLowerCase().includes(filter));
    const rows = this.data.rows.filter(matches);
    const at = sort ? this.data.columns.indexOf(sort.column) : -1;
    return sort && at >= 0 ? rows.sort((a, b) => compare(keyOf(a[at]), keyOf(b[at]), sort.descending)) : rows;
  }

  private heading(column: string, numeric: boolean): HTMLElement {
    const sort = this.view.sort?.column === column ? this.view.sort : undefined;
    const onclick = (): void => {
      this.change({ sort: { column, descending: sort?.descending === false }, page: 0 });
      this.table.querySelector<HTMLElement>("th[aria-sort] button")?.focus({ preventScroll: true });
    };
    const ariaSort = sort ? (sort.descending ? "descending" : "ascending") : null;
    return create("th", { className: numeric ? "number" : "", ariaSort }, create("button", { onclick }, column));
  }

  private change(changes: Partial<ViewState>): void {
    Object.assign(this.view, changes);
    const rows = this.visibleRows();
    const lastPage = Math.max(0, Math.ceil(rows.length / PAGE_ROWS) - 1);
    this.view.page = Math.min(this.view.page, lastPage);
    const first = this.view.page * PAGE_ROWS;
    const shown = rows.slice(first, first + PAGE_ROWS);
    const numeric = this.data.columns.map((_, at) => this.data.rows.some((row) => typeof keyOf(row[at]) === "number"));
    const line = (row: Cell[]): Node => create("tr", {}, ...row.map((cell, at) => cellElement(cell, numeric[at])));
    const headings = this.data.columns.map((column, at) => this.heading(column, numeric[at]));
    this.table.replaceChildren(
      create("thead", {}, create("tr", {}, ...headings)),
      create("tbody", {}, ...shown.map(line)),
    );
    this.count.textContent = rows.length ? `${first + 1}–${first + shown.length} of ${rows.length}` : "No row matches";
    this.back.disabled = this.view.page === 0;
    this.next.disabled = this.view.page === lastPage;
  }
}

const widgets = new Map<string, TableWidget>();

customElements.define(
  "report-table",
  class extends HTMLElement {
    connectedCallback(): void {
      const data = this.querySelector("script")?.textContent;
      if (!data) return;
      const widget = widgets.get(this.id) ?? new TableWidget();
      widgets.set(this.id, widget);
      widget.showIn(this, JSON.parse(data));
    }
  },
);
