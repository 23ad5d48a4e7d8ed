import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { packagePath } from "../common/files.js";
import type { Page } from "./blocks.js";
import { Html, html } from "./html.js";
import { partsOf } from "./markup.js";
import { STYLE } from "./style.js";

/** The packages export only their entry points; their builds for browsers lie beside those. */
function library(name: string): string {
  const entry = createRequire(import.meta.url).resolve(name);
  return readFileSync(join(dirname(entry), `${name}.min.js`), "utf8");
}

/** The modules in browser/ import nothing at run time, so each can be inlined as the compiler leaves it. */
function ownScript(name: string): string {
  return readFileSync(packagePath(`dist/report/browser/${name}.js`), "utf8");
}

/** The browser then runs only these scripts and fetches nothing. Vega compiles its expressions, which takes eval. */
function contentPolicy(scripts: readonly string[], live: boolean): string {
  const hashOf = (script: string): string => createHash("sha256").update(script).digest("base64");
  const allowed = scripts.map((script) => `'sha256-${hashOf(script)}'`).join(" ");
  const rules = ["default-src 'none'", `script-src ${allowed} 'unsafe-eval'`, "style-src 'unsafe-inline'"];
  return [...rules, "img-src data:", ...(live ? ["connect-src 'self'"] : [])].join("; ");
}

/** One HTML file that needs no network. A `live` one keeps asking its server for the parts that changed. */
export function renderPage(page: Page, { live = false } = {}): string {
  const libraries = ["vega", "vega-lite"].map(library);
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
