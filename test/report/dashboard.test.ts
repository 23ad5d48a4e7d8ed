import { readFileSync } from "node:fs";
import { type RequestOptions, request } from "node:http";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { describe, expect, onTestFinished, test } from "vitest";
import { openStorage } from "../../src/optimizer/storage/sqlite.js";
import { serveDashboard } from "../../src/report/dashboard.js";
import { chartsDrawn, useBrowser } from "../support/browser.js";
import { runCli, startCli, until } from "../support/cli.js";
import { scratchFolder } from "../support/scratch.js";
import { fillStore, SKETCHES, sampledTrials, trial, writeStudy } from "./studies.js";

async function serve(folder: string) {
  const { url, close } = await serveDashboard(folder, [0]);
  onTestFinished(close);
  return url;
}

function ask(url: string, options: RequestOptions = {}) {
  return new Promise<[number | undefined, string]>((resolve, reject) => {
    request(url, options, async (response) => resolve([response.statusCode, await text(response)]))
      .on("error", reject)
      .end();
  });
}

describe("the server", () => {
  test("answers only to its own names, only to reading, and only with its own pages", async () => {
    const { folder, database } = writeStudy(scratchFolder(), SKETCHES["one trial"]());
    const before = readFileSync(database);
    const url = await serve(folder);
    const statusOf = async (options: RequestOptions) => (await ask(url, options))[0];
    for (const host of ["localhost:9000", new URL(url).host]) expect(await statusOf({ headers: { host } })).toBe(200);
    for (const host of ["example.test", "127.0.0.1.example.test", "localhost.example.test:80"]) {
      for (const path of ["/", "/parts"]) expect(await statusOf({ path, headers: { host } })).toBe(403);
    }
    for (const method of ["POST", "PUT", "DELETE"]) expect(await statusOf({ method })).toBe(405);
    for (const path of ["/auto_search.db", "/../auto_search.db", "//"]) expect(await statusOf({ path })).toBe(404);
    expect(readFileSync(database).equals(before)).toBe(true);
  });

  test("sends the parts only when they changed", async () => {
    const url = await serve(writeStudy(scratchFolder(), SKETCHES["one trial"]()).folder);
    const { version, parts } = JSON.parse((await ask(`${url}parts`))[1]);
    expect(parts.length).toBeGreaterThan(2);
    expect(JSON.parse((await ask(`${url}parts?since=${version}`))[1])).toEqual({ version, title: "net.onnx" });
  });

  test("as a command prints its address, names a port in use, and ends cleanly on Ctrl-C", async () => {
    const { folder } = writeStudy(scratchFolder(), SKETCHES["one trial"]());
    const { child, output, ended } = startCli(["dashboard", folder, "--port", 0]);
    onTestFinished(() => void child.kill("SIGKILL"));
    await until(() => output.stdout.endsWith("\n"));
    const url = new URL(output.stdout.trim());
    expect(url.hostname).toBe("127.0.0.1");
    expect((await ask(url.href))[1].includes("4.0× smaller")).toBe(true);
    const second = await runCli(["dashboard", folder, "--port", url.port]);
    expect(second).toMatchObject({ code: 2, stderr: expect.stringContaining(`${url.port} is in use`) });
    child.kill("SIGINT");
    expect(await ended).toMatchObject({ code: 0 });
  });

  test("as a command refuses a missing folder and a port that is none", async () => {
    const folder = scratchFolder();
    expect((await runCli(["dashboard", join(folder, "typo")])).code).toBe(2);
    expect((await runCli(["dashboard", folder, "--port", "70000"])).code).toBe(2);
  });
});

describe("the page", () => {
  const open = useBrowser();

  test("follows a study from before its start, and keeps the reader's place", async () => {
    const folder = scratchFolder();
    const url = await serve(folder);
    const { page, complaints, requests } = await open(url);
    expect(await page.locator("main").innerText()).toContain("holds no study");

    const store = openStorage(join(folder, "auto_search.db"));
    onTestFinished(() => store.close());
    const running = trial(0, 0, {}, { state: "running", finishedAt: null, details: { value: null } });
    fillStore(store, folder, { trials: [running], outcome: { stop_reason: undefined } });
    await page.getByText("1 trial: 1 running · not finished").waitFor();

    fillStore(store, folder, { trials: sampledTrials(50) });
    await page.getByText("1–40 of 50").waitFor();
    await chartsDrawn(page);
    const table = page.locator("#table-trials");
    for (const _ of ["up", "down"]) await table.getByRole("button", { name: "sqnr (dB)" }).click();
    await table.getByRole("searchbox").fill("channel");
    await page.evaluate(() => document.getElementById("trials")?.scrollIntoView());
    const place = (await table.boundingBox())?.y ?? Number.NaN;

    // It also brings a warning, which pushes everything below it down.
    const winner = trial(50, 44, sampledTrials(50).find(({ values }) => Number(values) > 30)?.params ?? {});
    fillStore(store, folder, { trials: [...sampledTrials(50), winner], outcome: { warnings: ["Mind this."] } });
    await page.getByText("Recipe: trial 50").waitFor();
    await chartsDrawn(page);
    expect(await table.locator("td").first().innerText()).toBe("50");
    expect(await table.innerText()).not.toContain("Tensor");
    expect(Math.abs(((await table.boundingBox())?.y ?? Number.NaN) - place)).toBeLessThan(2);
    expect(await page.evaluate(() => document.activeElement?.tagName)).toBe("INPUT");
    expect(await page.locator("#chart-history").innerHTML()).toContain("Trial 50");
    expect([complaints, requests.filter((each) => !each.startsWith(`${url}parts?`))]).toEqual([[], []]);
  });
});
