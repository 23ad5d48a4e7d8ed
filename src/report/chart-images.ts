import { join } from "node:path";
import { parse, View } from "vega";
import { compile, type TopLevelSpec } from "vega-lite";
import { makeFolder, writeAtomically } from "../util/files.js";
import type { Signature } from "../util/user-files.js";
import { makeRoom } from "../util/user-files.js";
import type { Chart, Page } from "./page/blocks.js";
import { themed } from "./page/style.js";

const WIDTHS = { third: 420, half: 640, all: 1100 };
/** PNGs are rendered at twice SVG's 72 dots per inch, so that they stay sharp on slides. */
const DENSITY = 144;

/** Matches the characters that XML forbids. */
const NOT_XML = /[^\t\n\r\u0020-\uD7FF\uE000-\uFFFD\u{10000}-\u{10FFFF}]/gu;

/** Each image carries this, so that a later run can tell it from a user's own. */
const MARK = "Drawn by quantsearch";

async function svgOf({ spec, title, span }: Chart): Promise<string> {
  const framed = { ...themed(spec), title, width: WIDTHS[span ?? "all"], background: "white", padding: 16 };
  const view = new View(parse(compile(framed as TopLevelSpec).spec), { renderer: "none" });
  const svg = await view.toSVG();
  view.finalize();
  return svg.replace(NOT_XML, "\uFFFD").replace(/<\/svg>$/, `<!-- ${MARK} -->$&`);
}

async function pngOf(svg: string): Promise<Uint8Array> {
  const { default: sharp } = await import("sharp");
  return sharp(Buffer.from(svg), { density: DENSITY })
    .withExif({ IFD0: { Software: MARK } })
    .png()
    .toBuffer();
}

/** Writes a file into `folder` for each of the page's charts, and returns their paths. */
export async function writeCharts(
  page: Page,
  folder: string,
  format: "svg" | "png",
  warn: (message: string) => void,
): Promise<string[]> {
  const charts = page.sections.flatMap(({ blocks }) => blocks.filter((block) => block.kind === "chart"));
  const isOwn: Signature = (content) => content.includes(MARK);
  makeRoom(folder, Object.fromEntries(charts.map(({ id }) => [`${id}.${format}`, isOwn])), warn);
  const paths: string[] = [];
  for (const chart of charts) {
    const [path, svg] = [join(folder, `${chart.id}.${format}`), await svgOf(chart)];
    makeFolder(folder);
    writeAtomically(path, format === "svg" ? svg : await pngOf(svg));
    paths.push(path);
  }
  return paths;
}
