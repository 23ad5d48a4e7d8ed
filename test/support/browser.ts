import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { pathToFileURL } from "node:url";
import { type Browser, type BrowserContextOptions, chromium, type Page } from "playwright-core";
import { afterAll, beforeEach, expect, onTestFinished } from "vitest";

const NAMES = ["chromium", "chromium-browser", "google-chrome", "google-chrome-stable"];
const MISSING = "No Chromium: install one (apt-get install chromium), or set CHROMIUM_PATH to it.";

function findChromium() {
  const folders = (process.env.PATH ?? "").split(delimiter);
  const onPath = NAMES.flatMap((name) => folders.map((folder) => join(folder, name)));
  return (process.env.CHROMIUM_PATH ? [process.env.CHROMIUM_PATH] : onPath).find(existsSync);
}

/** Resolves once every chart has been drawn, or has given up and says so. */
export async function chartsDrawn(page: Page) {
  await page.waitForSelector("report-chart[aria-busy], report-chart > script", { state: "detached" });
}

/**
 * For the tests of the enclosing file or `describe`, which are skipped if there is no browser, or fail if
 * QUANTSEARCH_REQUIRE_SERVICES=1. Returns how to open a file or an address.
 */
export function useBrowser() {
  const executablePath = findChromium();
  const required = process.env.QUANTSEARCH_REQUIRE_SERVICES === "1";
  let browser: Promise<Browser> | undefined;
  if (!executablePath && !required) process.stderr.write(`Skipping the browser tests. ${MISSING}\n`);
  beforeEach(({ skip }) => {
    if (!executablePath && required) throw new Error(MISSING);
    skip(!executablePath, MISSING);
  });
  afterAll(async () => (await browser)?.close());

  return async (target: string, options: BrowserContextOptions = {}) => {
    browser ??= chromium.launch({ executablePath });
    const page = await (await browser).newPage({ viewport: { width: 1280, height: 800 }, ...options });
    onTestFinished(() => page.close());
    page.setDefaultTimeout(90_000);
    const url = target.startsWith("http") ? target : pathToFileURL(target).href;
    /** Whatever reached the console, and every request but the one for the page. */
    const [complaints, requests]: string[][] = [[], []];
    page.on("console", (message) => complaints.push(message.text()));
    page.on("pageerror", (error) => complaints.push(error.message));
    page.on("request", (request) => request.url() !== url && requests.push(request.url()));
    await page.goto(url);
    await chartsDrawn(page);
    expect(await page.locator("report-chart:not(:has(svg))").allTextContents()).toEqual([]);
    return { page, complaints, requests };
  };
}
