// Renders a `Page` as HTML, with its styles, scripts and data inlined.

import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { packagePath } from "../../util/files.js";
import type { Block, Card, Page, Section } from "./blocks.js";
import { STYLE, themed } from "./style.js";

/** One child of the page's `<main>`. The dashboard replaces those that changed. */
export interface Part {
  id: string;
  markup: string;
}

/** Markup that is safe to put in a page as it is. */
class Html {
  constructor(readonly text: string) {}
}

type Content = Html | string | number | false | undefined | readonly Content[];

function markupOf(part: Content): string {
  if (part instanceof Html) return part.text;
  if (part === false || part === undefined) return "";
  if (typeof part === "object") return part.map(markupOf).join("");
  return String(part).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** A template tag that escapes every value except `Html`. */
function html(literals: TemplateStringsArray, ...parts: Content[]): Html {
  return new Html(literals.map((literal, at) => literal + markupOf(parts[at])).join(""));
}

/** Embeds data for the page's scripts. Every "<" is escaped, so that no string can close the element early. */
function jsonScript(value: unknown): Html {
  return new Html(`<script type="application/json">${JSON.stringify(value).replaceAll("<", "\\u003c")}</script>`);
}

function cardMarkup({ label, value, badge, bars = [], note }: Card): Html {
  const longest = Math.max(...bars.map(({ length }) => length)) || 1;
  const rows = bars.map(
    (bar) => html`<div class="bar"><span>${bar.label}</span>
<span><i style="width:${((100 * bar.length) / longest).toFixed(1)}%"></i></span><span>${bar.text}</span></div>`,
  );
  return html`<div class="panel card"><h3>${label}</h3>
<p class="value">${value} ${badge && html`<span class="badge ${badge.tone}">${badge.text}</span>`}</p>
<div>${rows}</div>${note && html`<p class="note">${note}</p>`}</div>`;
}

/** Wraps each flag and its value in a span, so that a line never breaks at a flag's dashes. */
function commandMarkup({ purpose, line }: { purpose: string; line: string }): Html {
  const [start, ...flags] = line.split(/ (?=-)/);
  return html`<p class="note">${purpose}</p>
<pre><code>${start}${flags.map((flag) => html` <span>${flag}</span>`)}</code></pre>`;
}

function blockMarkup(block: Block): Html {
  switch (block.kind) {
    case "text":
      return html`<p class="${block.tone ? `notice ${block.tone}` : "lead"}">${block.text}</p>`;
    case "cards":
      return html`<div class="cards">${block.cards.map(cardMarkup)}</div>`;
    case "properties":
      return html`<div class="panel ${block.span}">${block.title && html`<h3>${block.title}</h3>`}
<dl>${block.properties.map(([name, value]) => html`<dt>${name}</dt><dd>${value}</dd>`)}</dl>
${block.note && html`<p class="note">${block.note}</p>`}</div>`;
    case "findings":
      return html`<div class="panel ${block.span}"><h3>${block.title}</h3>
<ul>${block.items.map(({ claim, evidence }) => html`<li>${claim}<p class="note">${evidence}</p></li>`)}</ul></div>`;
    case "commands":
      return html`<div class="panel ${block.span}"><h3>${block.title}</h3>
${block.commands.map(commandMarkup)}</div>`;
    case "chart":
      return html`<figure class="panel ${block.span}"><h3>${block.title}</h3>
<report-chart id="chart-${block.id}">${jsonScript(themed(block.spec))}</report-chart>
${block.caption && html`<figcaption class="note">${block.caption}</figcaption>`}</figure>`;
    case "table":
      return html`<report-table class="panel" id="table-${block.id}">${jsonScript(block)}</report-table>`;
  }
}

function idOf({ heading = "result" }: Section): string {
  return heading.toLowerCase().replace(/[^\p{L}\p{N}]+/gu, "-");
}

function sectionMarkup(section: Section): Html {
  const { heading, text, blocks } = section;
  return html`<section id="${idOf(section)}">${heading && html`<h2>${heading}</h2>`}
${text && html`<p class="lead">${text}</p>`}${blocks.map(blockMarkup)}</section>`;
}

export function partsOf({ title, subtitle, sections }: Page): Part[] {
  const shown = sections.filter(({ blocks }) => blocks.length > 0);
  const links = shown.map((section) => section.heading && html`<a href="#${idOf(section)}">${section.heading}</a>`);
  const header = html`<header id="top"><p class="brand">quantsearch</p><nav>${links}</nav><h1>${title}</h1>
${subtitle && html`<p class="lead">${subtitle}</p>`}</header>`;
  return [
    { id: "top", markup: header.text },
    ...shown.map((section) => ({ id: idOf(section), markup: sectionMarkup(section).text })),
  ];
}

/** Reads a package's browser build. The package doesn't export it, so it is found beside the entry point. */
function libraryScript(name: string): string {
  const entry = createRequire(import.meta.url).resolve(name);
  return readFileSync(join(dirname(entry), `${name}.min.js`), "utf8");
}

/** Reads a compiled module of browser/. Those import nothing at run time, so each can be inlined as it is. */
function ownScript(name: string): string {
  return readFileSync(packagePath(`dist/report/browser/${name}.js`), "utf8");
}

/** Builds a policy that allows only these scripts and no other server. Vega needs eval to compile expressions. */
function contentPolicy(scripts: readonly string[], live: boolean): string {
  const hashOf = (script: string): string => createHash("sha256").update(script).digest("base64");
  const allowed = scripts.map((script) => `'sha256-${hashOf(script)}'`).join(" ");
  const rules = ["default-src 'none'", `script-src ${allowed} 'unsafe-eval'`, "style-src 'unsafe-inline'"];
  return [...rules, "img-src data:", ...(live ? ["connect-src 'self'"] : [])].join("; ");
}

/** Renders a page as one self-contained HTML file. A `live` page also polls its server for changed parts. */
export function renderPage(page: Page, { live = false } = {}): string {
  const libraries = ["vega", "vega-lite"].map(libraryScript);
  const modules = ["table", "chart", ...(live ? ["live"] : [])].map(ownScript);
  return html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="${contentPolicy([...libraries, ...modules], live)}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${page.title} · quantsearch</title>
<link rel="icon" href="data:,">
<style>${new Html(STYLE)}</style>
</head>
<body>
<main>${partsOf(page).map(({ markup }) => new Html(markup))}</main>
<noscript><main class="lead">The charts and tables need JavaScript.</main></noscript>
${libraries.map((script) => html`<script>${new Html(script)}</script>\n`)}
${modules.map((script) => html`<script type="module">${new Html(script)}</script>\n`)}
</body>
</html>
`.text;
}
