// Caches the results of deterministic steps in memory or on disk, and lets threads share the work of a step.

import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { deserialize, serialize } from "node:v8";
import type { Control } from "./control.js";
import { codeOf } from "./errors.js";
import { writeAtomically } from "./files.js";
import { hashJson } from "./hash.js";

export interface CacheFolders {
  /** The folder of finished results. They outlive the process, and any number of processes may share them. */
  results: string;
  /** The folder of lock files for results in progress. Each process has its own, so a lock is never stale. */
  claims: string;
}

/** Whether a file's name is one that the cache gives. Its folder may hold a user's files too. */
export const isCacheFile = (name: string): boolean => /-[0-9a-f]{32}(?![0-9a-f])/.test(name);

const KEPT_IN_MEMORY = 3;
const KEPT_ON_DISK = 64;
/** A step with many parts keeps this many whole lists of them. */
const LISTS_ON_DISK = 8;
const POLL_MS = 4;

/** Stores each result under a hash of everything that the result depends on. */
export class StepCache {
  private readonly memory = new Map<string, Map<string, unknown>>();

  /** `salt` is whatever else can change a result, such as the versions of the code. */
  constructor(
    private readonly folders: CacheFolders,
    private readonly salt: unknown,
  ) {}

  /** Keeps the latest few results of each step in this thread's memory. */
  async remember<Value>(step: string, inputs: unknown, compute: () => Promise<Value>): Promise<Value> {
    const recent = this.memory.get(step) ?? new Map<string, unknown>();
    this.memory.set(step, recent);
    const key = hashJson(inputs);
    const value = recent.has(key) ? (recent.get(key) as Value) : await compute();
    recent.delete(key);
    recent.set(key, value);
    if (recent.size > KEPT_IN_MEMORY) recent.delete(recent.keys().next().value as string);
    return value;
  }

  /**
   * Returns the result for each of `parts`, cached on disk. Threads that want the same list share the work: each
   * computes the parts that no other thread has claimed, and then waits for the rest.
   */
  async share<Input, Value>(
    step: string,
    parts: readonly Input[],
    control: Control,
    compute: (part: Input) => Promise<Value>,
  ): Promise<Value[]> {
    const values: Value[] = [];
    for (let missing = [...parts.keys()]; missing.length > 0; ) {
      const waiting: number[] = [];
      for (const index of missing) {
        control.check();
        const found = await this.readOrCompute(step, parts[index], compute, parts.length);
        if (found) values[index] = found.value;
        else waiting.push(index);
      }
      missing = waiting;
      if (missing.length > 0) await sleep(POLL_MS);
    }
    return values;
  }

  /** Returns a path where a step can keep a result that is too large to hold in memory. */
  pathFor(step: string, inputs: unknown): string {
    return join(this.folders.results, this.nameFor(step, inputs));
  }

  /** Returns the path of a file that belongs to a result of `share`. If the file is gone, the result is dropped too. */
  fileOf(step: string, part: unknown): string {
    const path = `${this.pathFor(step, part)}.data`;
    if (!existsSync(path)) rmSync(this.pathFor(step, part), { force: true });
    return path;
  }

  private nameFor(step: string, inputs: unknown): string {
    return `${step}-${hashJson([this.salt, inputs]).slice(0, 32)}`;
  }

  private async readOrCompute<Input, Value>(
    step: string,
    input: Input,
    compute: (part: Input) => Promise<Value>,
    partCount: number,
  ): Promise<{ value: Value } | undefined> {
    const path = this.pathFor(step, input);
    const stored = readResult<Value>(path);
    if (stored) return stored;
    const claim = join(this.folders.claims, this.nameFor(step, input));
    if (!tryClaim(this.folders.claims, claim)) return undefined;
    try {
      const finishedMeanwhile = readResult<Value>(path);
      if (finishedMeanwhile) return finishedMeanwhile;
      const value = await compute(input);
      writeAtomically(path, serialize(value), { sync: false });
      this.evict(step, Math.max(KEPT_ON_DISK, LISTS_ON_DISK * partCount));
      return { value };
    } finally {
      rmSync(claim, { force: true });
    }
  }

  private evict(step: string, kept: number): void {
    const { results } = this.folders;
    const names = readdirSync(results).filter(
      (name) => name.startsWith(`${step}-`) && isCacheFile(name) && !name.includes("."),
    );
    if (names.length <= kept) return;
    const usedAt = (path: string): number => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
    const files = names.map((name) => join(results, name)).map((path) => ({ path, usedAt: usedAt(path) }));
    for (const { path } of files.sort((a, b) => b.usedAt - a.usedAt).slice(kept)) rmSync(path, { force: true });
  }
}

function tryClaim(folder: string, claim: string): boolean {
  try {
    mkdirSync(folder, { recursive: true });
    writeFileSync(claim, "", { flag: "wx" });
    return true;
  } catch (error) {
    if (codeOf(error) === "EEXIST") return false;
    throw error;
  }
}

function readResult<Value>(path: string): { value: Value } | undefined {
  try {
    const value = deserialize(readFileSync(path)) as Value;
    utimesSync(path, new Date(), new Date());
    return { value };
  } catch {
    // The file is missing, evicted or cut short by a power failure. In each case the caller computes it again.
    return undefined;
  }
}

const MAX_SHARDS = 8;
/** A thread must create a session to work on a shard, which costs about as much as running this many batches. */
const SHARD_BATCHES = 4;

/** Splits batches into shards for threads to share. The split ignores the thread count, so results are repeatable. */
export function shardsOf(batchCount: number): number[][] {
  const count = Math.min(MAX_SHARDS, Math.ceil(batchCount / SHARD_BATCHES));
  return Array.from({ length: count }, (_, shard) => {
    const [from, to] = [shard, shard + 1].map((edge) => Math.floor((edge * batchCount) / count));
    return Array.from({ length: to - from }, (_unused, offset) => from + offset);
  });
}
