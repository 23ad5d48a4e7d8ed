// Runs in the browser: polls the dashboard's server, and replaces the parts of the page that changed.

/// <reference lib="dom" />
import type { Part } from "../page/markup.js";

const POLL_MS = 1000;

const main = document.querySelector("main") as HTMLElement;
const connection = document.body.appendChild(
  Object.assign(document.createElement("div"), { id: "connection", textContent: "Connecting…" }),
);
const shown = new Map<string, string>();
let version = "";

/** Inserts new parts before removing the old ones, so that charts and tables can take over their state. */
function apply(parts: Part[]): void {
  const anchor = [...main.children].find((part) => part.getBoundingClientRect().bottom > 0);
  const [top, wasScrolled] = [anchor?.getBoundingClientRect().top ?? 0, scrollY > 0];
  const old = new Map([...main.children].map((part) => [part.id, part]));
  let previous: Element | undefined;
  for (const { id, markup } of parts) {
    if (shown.get(id) === markup && old.has(id)) {
      previous = old.get(id);
      old.delete(id);
      continue;
    }
    (previous ?? main).insertAdjacentHTML(previous ? "afterend" : "afterbegin", markup);
    previous = (previous ? previous.nextElementSibling : main.firstElementChild) ?? undefined;
    shown.set(id, markup);
  }
  for (const part of old.values()) part.remove();
  const moved = anchor && document.getElementById(anchor.id);
  if (moved && wasScrolled) scrollBy(0, moved.getBoundingClientRect().top - top);
}

async function refresh(): Promise<void> {
  try {
    const response = await fetch(`parts?since=${version}`);
    if (!response.ok) throw new Error(await response.text());
    const update: { version: string; title: string; parts?: Part[] } = await response.json();
    if (update.parts) apply(update.parts);
    version = update.version;
    document.title = `${update.title} · quantsearch`;
    Object.assign(connection, { className: "good", textContent: "● Live" });
  } catch (error) {
    const reason = error instanceof TypeError ? "The dashboard has stopped." : (error as Error).message;
    Object.assign(connection, { className: "warn", textContent: `Not updating. ${reason}` });
  }
}

for (;;) {
  // Wait until every chart is drawn, or a slow machine would keep restarting at the top and never draw the last ones.
  if (!main.querySelector("[aria-busy]")) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
