import { readFileSync } from "node:fs";
import { join } from "node:path";
import type { Page } from "playwright-core";
import { expect, test } from "vitest";
import { InMemoryStorage } from "../../src/optimizer/storage/storage.js";
import { writeCharts } from "../../src/report/chart-images.js";
import { reportPage, writeReport } from "../../src/report/report.js";
import { chartsDrawn, useBrowser } from "../support/browser.js";
import { scratchFolder } from "../support/scratch.js";
import { fillStore, HOSTILE, SKETCHES } from "./studies.js";

const open = useBrowser();

function studyOf(name: keyof typeof SKETCHES) {
  const [store, folder] = [new InMemoryStorage(), scratchFolder()];
  fillStore(store, folder, SKETCHES[name]());
  return [store, { folder, database: join(folder, "auto_search.db") }] as const;
}

async function tooltipOf(page: Page, selector: string) {
  await page.locator(selector).first().scrollIntoViewIfNeeded();
  // The scroll, which hides tooltips, is reported a frame later.
  await page.evaluate(() => new Promise((resolve) => requestAnimationFrame(() => requestAnimationFrame(resolve))));
  await page.locator(selector).first().hover({ force: true });
  return page.locator("#tooltip:visible").textContent();
}

test.for(Object.keys(SKETCHES) as (keyof typeof SKETCHES)[])("%s: draws offline, without a complaint", async (name) => {
  const { page, complaints, requests } = await open(writeReport(...studyOf(name)));
  const charts = await page.locator("report-chart").evaluateAll((all) =>
    all.map((chart) => ({
      id: chart.id,
      marks: chart.querySelectorAll(".role-mark > *").length,
      html: chart.innerHTML,
    })),
  );
  expect(charts.filter(({ marks, html }) => marks === 0 || /NaN|undefined/.test(html)).map(({ id }) => id)).toEqual([]);
  expect(await page.locator("main").innerText()).not.toMatch(/NaN|undefined|Infinity|\[object/);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(1280);
  expect([complaints, requests]).toEqual([[], []]);
});

test("the first screen says what was gained, and the rest is there to read", async () => {
  const { page } = await open(writeReport(...studyOf("two stages")));
  const result = page.locator("#result");
  const box = await result.boundingBox();
  expect(box && box.y + box.height).toBeLessThan(800);
  for (const text of [
    "4.0× smaller",
    "2.5× faster",
    "quant_granularity: Channel",
    "quantize ../models/net.onnx --calib",
  ]) {
    expect(await result.innerText()).toContain(text);
  }
  expect(await page.locator("#chart-history .role-mark text").allTextContents()).toEqual(["calibration", "finetune"]);
  expect(await page.locator("#what-mattered li").first().innerText()).toMatch(/granularity = Channel: median \+1[345]/);
  expect(await tooltipOf(page, '#chart-history .role-mark path[fill="transparent"]')).toMatch(
    /pruned\n.*estimated from 200/,
  );
  expect(await page.locator("#trials .notice").innerText()).toBe("Trial 7 and 4 others failed: the evaluator exited");
});

test("the table sorts by value with empty cells last, turns pages and filters", async () => {
  const { page } = await open(writeReport(...studyOf("two stages")));
  const table = page.locator("#table-trials");
  const numbers = async () => (await table.locator("td:first-child").allTextContents()).map(Number);
  const { trials } = SKETCHES["two stages"]();
  const failed = trials.filter(({ state }) => state === "failed").map(({ number }) => number);
  const rising = trials
    .filter(({ values }) => values)
    .sort((a, b) => Number(a.values) - Number(b.values))
    .map(({ number }) => number);
  await table.getByRole("button", { name: "sqnr (dB)" }).click();
  expect(await numbers()).toEqual(rising.slice(0, 40));
  await table.getByRole("button", { name: "sqnr (dB)" }).click();
  await table.getByRole("button", { name: "Next" }).click();
  expect(await numbers()).toEqual([...rising.toReversed().slice(40), ...failed]);
  await table.getByRole("searchbox").fill("Exited");
  expect(await numbers()).toEqual(failed);
});

test("follows the reader's theme, and fits a phone", async () => {
  const { page } = await open(writeReport(...studyOf("two stages")), { colorScheme: "dark" });
  const brightness = async () => {
    const colors = await page
      .locator("#chart-history text")
      .first()
      .evaluate((label) => [getComputedStyle(label).fill, getComputedStyle(document.body).backgroundColor]);
    return colors.map((color) => (Number(color.match(/\d+/)) > 128 ? "light" : "dark"));
  };
  expect(await brightness()).toEqual(["light", "dark"]);
  await page.emulateMedia({ colorScheme: "light" });
  expect(await brightness()).toEqual(["dark", "light"]);
  await page.setViewportSize({ width: 390, height: 800 });
  await page.waitForFunction(() => Number(document.querySelector("#chart-history svg")?.clientWidth) < 390);
  await chartsDrawn(page);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(390);
});

test("markup in names stays text, even with the content policy off", async () => {
  const { page, complaints, requests } = await open(writeReport(...studyOf("hostile names")), { bypassCSP: true });
  for (const place of [
    "header",
    "#result .notice.warn",
    "#result dl",
    "#table-trials",
    "#table-layers",
    "#chart-history",
  ]) {
    expect(await page.locator(place).textContent(), place).toContain(HOSTILE);
  }
  expect(await tooltipOf(page, "#chart-precision .role-mark path")).toContain(HOSTILE);
  expect(await tooltipOf(page, "#chart-timeline .role-mark path")).toContain(`worker: ${HOSTILE}`);
  expect(await page.locator("#chart-sensitivity .mark-symbol path").count()).toBe(4);
  expect(await page.evaluate(() => [document.images.length, "injected" in window])).toEqual([0, false]);
  expect([complaints, requests]).toEqual([[], []]);
});

test("exported SVG is well-formed, and its names stay text", async () => {
  const [store, location] = studyOf("hostile names");
  const files = await writeCharts(reportPage(store, location), location.folder, "svg", () => {});
  const { page } = await open(files[0]);
  const parse = (svg: string) => {
    const root = new DOMParser().parseFromString(svg, "image/svg+xml").documentElement;
    return { strays: root.querySelectorAll("parsererror, img, script").length, text: root.textContent };
  };
  for (const file of files) expect((await page.evaluate(parse, readFileSync(file, "utf8"))).strays, file).toBe(0);
  expect((await page.evaluate(parse, readFileSync(join(location.folder, "history.svg"), "utf8"))).text).toContain(
    HOSTILE,
  );
});
