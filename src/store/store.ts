import type { JsonObject } from "../common/json.js";

export type TrialState = "running" | "complete" | "pruned" | "failed";

export interface TrialRecord {
  /** Counts from 0, across all stages. */
  number: number;
  stage: string;
  state: TrialState;
  params: JsonObject;
  /** One per objective. For a pruned trial, an estimate from the part that was evaluated. */
  values: number[] | null;
  error: string | null;
  /** How often the trial was started without ending or being handed back: more than once after a crash. */
  attempts: number;
  /** Milliseconds since 1970. */
  startedAt: number;
  finishedAt: number | null;
  /** Whatever else the caller measured. */
  details: JsonObject;
}

export interface StoreReader {
  /** By number. */
  trials(): readonly TrialRecord[];
  /** A JSON value stored with the study. */
  note(key: string): unknown;
  blob(key: string): Uint8Array | undefined;
  close(): void;
}

/** Where a study lives. Every write is durable when it returns. */
export interface Store extends StoreReader {
  /** Adds the trial, or replaces the one with its number. */
  putTrial(trial: TrialRecord): void;
  putNote(key: string, value: unknown): void;
  /** `undefined` removes it. */
  putBlob(key: string, bytes: Uint8Array | undefined): void;
  /** Runs `writes` so that all of them are kept or none. */
  atomically(writes: () => void): void;
}
