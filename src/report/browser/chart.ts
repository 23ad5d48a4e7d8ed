// Runs in the browser: the <report-chart> element, which draws the Vega-Lite spec inside it at its own width.

/// <reference lib="dom" />
import type * as Vega from "vega";
import type * as VegaLite from "vega-lite";

declare const vega: typeof Vega;
declare const vegaLite: typeof VegaLite;

const tooltip = document.body.appendChild(
  Object.assign(document.createElement("div"), { id: "tooltip", hidden: true }),
);
const TOOLTIP_GAP = 14;

function showTooltip(_handler: unknown, event: MouseEvent, _item: unknown, value: unknown): void {
  tooltip.hidden = value === null || value === undefined || value === "";
  if (tooltip.hidden) return;
  const isRecord = typeof value === "object" && value !== null;
  const lines = isRecord ? Object.entries(value).map(([name, item]) => `${name}: ${item}`) : [value];
  tooltip.textContent = lines.join("\n");
  const place = (pointer: number, size: number, room: number): string =>
    `${Math.max(0, pointer + TOOLTIP_GAP + size < room ? pointer + TOOLTIP_GAP : pointer - TOOLTIP_GAP - size)}px`;
  tooltip.style.left = place(event.clientX, tooltip.offsetWidth, document.documentElement.clientWidth);
  tooltip.style.top = place(event.clientY, tooltip.offsetHeight, innerHeight);
}

/** The last drawing for each chart id. A replaced chart shows it until the new one is ready, so nothing jumps. */
const drawings = new Map<string, { view: Vega.View; holder: HTMLElement }>();

/** Charts are drawn one at a time, from the top, so that the page stays responsive in between. */
let queue = Promise.resolve();

class ReportChart extends HTMLElement {
  private spec?: VegaLite.TopLevelSpec & { usermeta?: { minWidth?: number } };
  private drawnWidth = 0;
  private readonly observer = new ResizeObserver(() => {
    this.ariaBusy = "true";
    queue = queue
      .then(() => this.draw())
      .catch((error) => this.fail(error))
      .finally(() => this.removeAttribute("aria-busy"));
  });

  connectedCallback(): void {
    this.spec ??= JSON.parse(this.textContent ?? "");
    this.replaceChildren(drawings.get(this.id)?.holder ?? "");
    this.ariaBusy = "true";
    this.observer.observe(this);
  }

  disconnectedCallback(): void {
    this.observer.disconnect();
  }

  private async draw(): Promise<void> {
    if (!this.spec || !this.isConnected || this.clientWidth === this.drawnWidth) return;
    this.drawnWidth = this.clientWidth;
    const width = Math.max(this.drawnWidth, this.spec.usermeta?.minWidth ?? 0);
    const { spec } = vegaLite.compile({ ...this.spec, width } as VegaLite.TopLevelSpec);
    const holder = document.createElement("div");
    const view = new vega.View(vega.parse(spec), { renderer: "svg", container: holder, tooltip: showTooltip });
    await view.runAsync();
    if (!this.isConnected) return void view.finalize();
    drawings.get(this.id)?.view.finalize();
    drawings.set(this.id, { view, holder });
    this.replaceChildren(holder);
    await new Promise((resolve) => setTimeout(resolve));
  }

  private fail(error: unknown): void {
    this.textContent = `This chart could not be drawn: ${error}`;
    console.error(error);
  }
}

customElements.define("report-chart", ReportChart);
// Hide the tooltip here too, because a mark that is redrawn or scrolled away never reports that the pointer left.
for (const type of ["scroll", "pointerout"]) addEventListener(type, () => (tooltip.hidden = true), true);
