import { spawn } from "node:child_process";
import { once } from "node:events";
import { copyFileSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import Sqlite from "better-sqlite3";
import { describe, expect, it, onTestFinished } from "vitest";
import { openStorage, openStorageReadOnly } from "../../src/optimizer/storage/sqlite.js";
import { InputError } from "../../src/util/errors.js";
import { scratchFolder } from "../support/scratch.js";
import { trialRecord } from "../support/trials.js";

const newPath = () => join(scratchFolder(), "study.db");

/** Another process, which stores a trial and a note together, again and again. */
async function startWriter(path: string) {
  const script = `
    import { openStorage } from ${JSON.stringify(new URL("../../src/optimizer/storage/sqlite.ts", import.meta.url))};
    const store = openStorage(process.argv[1]);
    for (let number = 0; ; number++) {
      store.atomically(() => {
        store.putTrial({ ...${JSON.stringify(trialRecord(0))}, number });
        store.putNote("count", number + 1);
      });
      if (number === 0) console.log("ready");
      await new Promise((resolve) => setTimeout(resolve, 2));
    }`;
  const child = spawn(process.execPath, ["--import", "tsx", "--input-type=module", "-e", script, path], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  onTestFinished(() => void child.kill("SIGKILL"));
  await once(child.stdout, "data");
  return child;
}

describe("the file", () => {
  it("keeps everything across a reopening, in WAL mode", () => {
    const path = newPath();
    const trials = [trialRecord(0), trialRecord(1, { state: "failed", values: null, error: "no\nluck" })];
    const store = openStorage(path);
    for (const trial of trials) store.putTrial(trial);
    store.putNote("n", [1]);
    store.putBlob("b", Uint8Array.of(7));
    store.close();
    for (const again of [openStorageReadOnly(path), openStorage(path)]) {
      expect([again.trials(), again.note("n"), again.blob("b")]).toEqual([trials, [1], Uint8Array.of(7)]);
      again.close();
    }
    expect([...readFileSync(path).subarray(18, 20)]).toEqual([2, 2]);
  });

  it("of format version 1 can be read and continued", () => {
    const path = newPath();
    copyFileSync(new URL("../fixtures/version-1.sqlite", import.meta.url), path);
    const store = openStorage(path);
    store.putTrial(trialRecord(2));
    store.close();
    const reader = openStorageReadOnly(path);
    const running = trialRecord(1, { state: "running", values: null, finishedAt: null });
    expect(reader.trials()).toEqual([trialRecord(0), running, trialRecord(2)]);
    expect([reader.note("seed"), reader.blob("model")]).toEqual([7, Uint8Array.of(1, 2, 3)]);
  });

  it("of a newer format is refused", () => {
    const path = newPath();
    openStorage(path).close();
    new Sqlite(path).exec("PRAGMA user_version = 99").close();
    for (const open of [openStorage, openStorageReadOnly]) expect(() => open(path)).toThrow(/version 99.*Upgrade/);
  });

  it.each([
    ["another program's", (path: string) => new Sqlite(path).exec("CREATE TABLE studies (id)").close()],
    ["not a study database", (path: string) => writeFileSync(path, "some notes of mine, long enough for a header")],
  ])("is left alone when it is %s", (problem, write) => {
    const path = newPath();
    write(path);
    const before = readFileSync(path);
    expect(() => openStorage(path)).toThrow(`${path} is ${problem}`);
    expect(readFileSync(path)).toEqual(before);
    expect(readdirSync(dirname(path))).toEqual(["study.db"]);
  });

  it("is named when it is missing or can't be made", () => {
    expect(() => openStorageReadOnly(newPath())).toThrow(/no study at .*study\.db/);
    expect(() => openStorage(scratchFolder())).toThrow(InputError);
  });
});

describe("the lock", () => {
  it("holds within one process, until the store is closed", () => {
    const path = newPath();
    const first = openStorage(path);
    expect(() => openStorage(path)).toThrow(`in use by process ${process.pid}`);
    first.close();
    openStorage(path).close();
  });

  it("names its holder, lets readers in, and is freed by SIGKILL with no write lost or torn", async () => {
    const path = newPath();
    const writer = await startWriter(path);
    expect(() => openStorage(path)).toThrow(`in use by process ${writer.pid}`);
    const reader = openStorageReadOnly(path);
    const wanted = reader.trials().length + 20;
    await expect.poll(() => reader.trials().length, { interval: 1, timeout: 60_000 }).toBeGreaterThan(wanted);
    writer.kill("SIGKILL");
    expect(await once(writer, "exit")).toEqual([null, "SIGKILL"]);
    const store = openStorage(path);
    expect(store.trials().length).toBeGreaterThan(wanted);
    expect(store.note("count")).toBe(store.trials().length);
    store.close();
  });

  it("doesn't make the writer wait for a reader in mid-query, who sees only whole writes", () => {
    const path = newPath();
    const store = openStorage(path);
    const slow = new Sqlite(path, { readonly: true }).exec("BEGIN; SELECT * FROM trials");
    const reader = openStorageReadOnly(path);
    store.atomically(() => {
      store.putTrial(trialRecord(0));
      expect(reader.trials()).toEqual([]);
    });
    expect(reader.trials()).toEqual([trialRecord(0)]);
    slow.close();
    store.close();
  });
});
