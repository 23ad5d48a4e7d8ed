import type { JsonObject } from "../../util/json.js";

export type TrialState = "running" | "complete" | "pruned" | "failed";

export interface TrialRecord {
  /** The trial's number, counted from 0 across all stages. */
  number: number;
  stage: string;
  state: TrialState;
  params: JsonObject;
  /** One value per objective. A pruned trial has an estimate from the data that it was evaluated on. */
  values: number[] | null;
  error: string | null;
  /** How often the trial was started, not counting clean interruptions. It is more than 1 after a crash. */
  attempts: number;
  /** Both times are in milliseconds since 1970. */
  startedAt: number;
  finishedAt: number | null;
  /** Whatever else the caller measured. */
  details: JsonObject;
}

export interface StorageReader {
  /** All trials, ordered by number. */
  trials(): readonly TrialRecord[];
  /** A JSON value stored with the study. */
  note(key: string): unknown;
  blob(key: string): Uint8Array | undefined;
  close(): void;
}

/** Stores a study's trials, notes and blobs. Every write is durable when it returns. */
export interface Storage extends StorageReader {
  /** Adds the trial, or replaces the one with its number. */
  putTrial(trial: TrialRecord): void;
  putNote(key: string, value: unknown): void;
  /** Stores the blob, or removes it if `bytes` is undefined. */
  putBlob(key: string, bytes: Uint8Array | undefined): void;
  /** Runs `writes` so that all of them are kept or none. */
  atomically(writes: () => void): void;
}

/** Keeps a study in memory. Like the SQLite storage, it stores copies of what it is given. */
export class InMemoryStorage implements Storage {
  private readonly records: Map<number, TrialRecord>;
  private readonly notes = new Map<string, string>();
  private readonly blobs = new Map<string, Uint8Array>();
  private sorted: readonly TrialRecord[] | undefined;
  /** Inside `atomically`, the functions that undo each write so far. */
  private undo: (() => void)[] | undefined;

  /** `trials` are taken over, not copied. */
  constructor(trials: readonly TrialRecord[] = []) {
    this.records = new Map(trials.map((trial) => [trial.number, trial]));
  }

  trials(): readonly TrialRecord[] {
    this.sorted ??= [...this.records.values()].sort((a, b) => a.number - b.number);
    return this.sorted;
  }

  note(key: string): unknown {
    const text = this.notes.get(key);
    return text === undefined ? undefined : JSON.parse(text);
  }

  blob(key: string): Uint8Array | undefined {
    return this.blobs.get(key)?.slice();
  }

  putTrial(trial: TrialRecord): void {
    const copy: TrialRecord = JSON.parse(JSON.stringify(trial));
    // Samplers cache by the identity of `params`, so the same object is kept when a trial's state changes.
    const earlier = this.records.get(trial.number)?.params;
    if (earlier && JSON.stringify(earlier) === JSON.stringify(copy.params)) copy.params = earlier;
    this.write(this.records, trial.number, copy);
    this.sorted = undefined;
  }

  putNote(key: string, value: unknown): void {
    this.write(this.notes, key, JSON.stringify(value));
  }

  putBlob(key: string, bytes: Uint8Array | undefined): void {
    this.write(this.blobs, key, bytes && new Uint8Array(bytes));
  }

  atomically(writes: () => void): void {
    const outer = this.undo;
    const undo: (() => void)[] = [];
    this.undo = undo;
    try {
      writes();
      for (const step of undo) outer?.push(step);
    } catch (error) {
      for (const step of undo.reverse()) step();
      this.sorted = undefined;
      throw error;
    } finally {
      this.undo = outer;
    }
  }

  close(): void {}

  private write<Key, Value>(map: Map<Key, Value>, key: Key, value: Value | undefined): void {
    const set = (to: Value | undefined): unknown => (to === undefined ? map.delete(key) : map.set(key, to));
    const before = map.get(key);
    this.undo?.push(() => set(before));
    set(value);
  }
}
