// Keeps every timing that a search decides by. No two timings of one model are quite the same, so each is taken once,
// and a rerun or a resumed study that reads it back makes the same choices.

import { linkSync, mkdirSync, readFileSync, rmSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { join } from "node:path";
import type { Storage } from "../../../optimizer/storage/storage.js";
import { VERSION, writeAtomically } from "../../../util/files.js";
import { hashJson } from "../../../util/hash.js";
import { isObject } from "../../../util/json.js";
import { readNote, writeNote } from "../../results/notes.js";

function cacheFolders(): string[] {
  const { XDG_CACHE_HOME, LOCALAPPDATA } = process.env;
  const home = XDG_CACHE_HOME || LOCALAPPDATA || join(homedir(), ".cache");
  return [join(home, "quantsearch", "timings"), join(tmpdir(), "quantsearch-timings")];
}

type Figures = Record<string, number>;

function readFigures(path: string): Figures | undefined {
  try {
    const figures: unknown = JSON.parse(readFileSync(path, "utf8"));
    const values = isObject(figures) ? Object.values(figures) : [];
    return values.length > 0 && values.every((value) => Number(value) > 0) ? (figures as Figures) : undefined;
  } catch {
    return undefined;
  }
}

/** Returns what the machine's cache holds afterwards, which is another process's timing if that one came first. */
function publish(name: string, figures: Figures): Figures {
  for (const folder of cacheFolders()) {
    const [path, own] = [join(folder, name), join(folder, `${name}.${process.pid}`)];
    try {
      mkdirSync(folder, { recursive: true });
      writeAtomically(own, JSON.stringify(figures), { sync: false });
      try {
        // Unlike a rename, a link never replaces a file.
        linkSync(own, path);
      } catch {
        if (!readFigures(path)) writeAtomically(path, JSON.stringify(figures));
      }
      rmSync(own);
      return readFigures(path) ?? figures;
    } catch {
      // A read-only home is common in containers. Failing both folders, the study's own copy still serves a resume.
    }
  }
  return figures;
}

/** Timings by what was timed. They are kept in the study, and in the user's cache folder for other studies. */
export class Timings {
  private readonly pending = new Map<string, Promise<Figures>>();

  /** `machine` is whatever else a timing depends on. */
  constructor(
    private readonly store: Storage,
    private readonly machine: unknown,
  ) {}

  of<Result extends Figures>(what: unknown, measure: () => Promise<Result>): Promise<Result> {
    const key = hashJson(what).slice(0, 32);
    const timing = this.pending.get(key) ?? this.load(key, measure).finally(() => this.pending.delete(key));
    this.pending.set(key, timing);
    return timing as Promise<Result>;
  }

  private async load(key: string, measure: () => Promise<Figures>): Promise<Figures> {
    const stored = readNote(this.store, "timings")?.[key];
    if (stored) return stored;
    const name = `${hashJson([VERSION, this.machine, key]).slice(0, 32)}.json`;
    const cached = cacheFolders().map((folder) => readFigures(join(folder, name)));
    const figures = cached.find(Boolean) ?? publish(name, await measure());
    writeNote(this.store, "timings", { ...readNote(this.store, "timings"), [key]: figures });
    return figures;
  }
}
