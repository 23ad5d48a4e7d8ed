import { join } from "node:path";
import { afterEach, beforeEach, describe, expect, it } from "vitest";
import { openStorage } from "../../src/optimizer/storage/sqlite.js";
import { InMemoryStorage, type Storage } from "../../src/optimizer/storage/storage.js";
import { scratchFolder } from "../support/scratch.js";
import { trialRecord } from "../support/trials.js";

describe.each([
  ["memory", () => new InMemoryStorage()],
  ["SQLite", () => openStorage(join(scratchFolder(), "new", "study.db"))],
])("the %s store", (_, open) => {
  let store: Storage;
  beforeEach(() => {
    store = open();
  });
  afterEach(() => store.close());

  it("lists trials by number, and replaces one that is put again", () => {
    store.putTrial(trialRecord(1, { state: "running", values: null, finishedAt: null }));
    store.putTrial(trialRecord(0));
    const before = store.trials();
    store.putTrial(trialRecord(1));
    expect(store.trials()).toEqual([trialRecord(0), trialRecord(1)]);
    expect(before[1].state).toBe("running");
    expect(store.trials()[1].params).toBe(before[1].params);
  });

  it("keeps copies", () => {
    const [trial, bytes] = [trialRecord(0), Uint8Array.of(1, 2)];
    store.putTrial(trial);
    store.putBlob("model", bytes);
    trial.params.x = 9;
    bytes.fill(9);
    store.blob("model")?.fill(8);
    expect(store.trials()).toEqual([trialRecord(0)]);
    expect(store.blob("model")).toEqual(Uint8Array.of(1, 2));
  });

  it("replaces and removes notes and blobs", () => {
    store.putNote("a", 1);
    store.putNote("a", { b: [null] });
    store.putBlob("a", Uint8Array.of(1, 2, 3).subarray(1));
    store.putBlob("empty", new Uint8Array());
    expect([store.note("a"), store.note("b")]).toEqual([{ b: [null] }, undefined]);
    expect([store.blob("a"), store.blob("empty")]).toEqual([Uint8Array.of(2, 3), new Uint8Array()]);
    store.putBlob("a", undefined);
    expect(store.blob("a")).toBeUndefined();
  });

  it("keeps all of a group of writes or none", () => {
    store.atomically(() => {
      store.putTrial(trialRecord(0));
      store.putNote("best", 0);
    });
    const failing = () => {
      store.putTrial(trialRecord(0, { state: "failed" }));
      store.atomically(() => store.putTrial(trialRecord(1)));
      store.putNote("best", 1);
      store.putBlob("model", Uint8Array.of(1));
      throw new Error("midway");
    };
    expect(() => store.atomically(failing)).toThrow("midway");
    expect([store.trials(), store.note("best"), store.blob("model")]).toEqual([[trialRecord(0)], 0, undefined]);
  });
});
