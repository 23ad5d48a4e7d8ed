import type { TrialRecord } from "../../src/optimizer/storage/storage.js";

export function trialRecord(number: number, changes: Partial<TrialRecord> = {}): TrialRecord {
  return {
    number,
    stage: "search",
    state: "complete",
    params: { x: number, g: { name: "'); DROP TABLE trials; -- é" } },
    values: [0.1 + number],
    error: null,
    attempts: 1,
    startedAt: 1_700_000_000_000,
    finishedAt: 1_700_000_000_500,
    details: { size_bytes: 10 },
    ...changes,
  };
}
