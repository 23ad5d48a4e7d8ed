import { existsSync, mkdirSync, readFileSync, realpathSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { codeOf, InputError } from "../../util/errors.js";
import { connect, type Database, explainErrors, formatVersion, lockForWriting, migrate } from "./database.js";
import { InMemoryStorage, type Storage, type StorageReader, type TrialRecord } from "./storage.js";

type TrialRow = Omit<TrialRecord, "params" | "values" | "details"> & Record<"params" | "values" | "details", string>;

/** Opens or creates the study at `path`, and locks out other writers until `close` or the end of the process. */
export function openStorage(path: string): Storage {
  return explainErrors(path, () => {
    mkdirSync(dirname(path), { recursive: true });
    const database = connect(resolve(path));
    let unlock: (() => void) | undefined;
    try {
      // Check that the file is a study before writing anything in it or beside it.
      formatVersion(database, path);
      unlock = lockForWriting(realpathSync(path));
      database.pragma("journal_mode = WAL");
      database.pragma("synchronous = FULL");
      migrate(database, formatVersion(database, path));
      return new SqliteStorage(path, database, unlock);
    } catch (error) {
      database.close();
      unlock?.();
      throw error;
    }
  });
}

/** Every read opens the file anew, so it sees the latest state even if the study has been replaced. */
export function openStorageReadOnly(path: string): StorageReader {
  const read = <Result>(query: (database: Database) => Result): Result | undefined =>
    explainErrors(path, () => {
      const database = connectForReading(path);
      try {
        return formatVersion(database, path) === 0 ? undefined : query(database);
      } finally {
        database.close();
      }
    });
  read(() => undefined);
  return {
    trials: () => read(readTrials) ?? [],
    note: (key) => read((database) => readNote(database, key)),
    blob: (key) => read((database) => readBlob(database, key)),
    close() {},
  };
}

/** SQLite's pages are multiples of this size. */
const SMALLEST_PAGE = 512;

/** Whether the file at `path` is cut short, corrupt, or no database at all. A missing or empty file is not damaged. */
export function isDamaged(path: string): boolean {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isFile() || stats.size === 0) return false;
  if (stats.size % SMALLEST_PAGE !== 0) return true;
  let database: Database | undefined;
  try {
    database = connectForReading(path);
    return database.pragma("quick_check", { simple: true }) !== "ok";
  } catch (error) {
    return /^SQLITE_(CORRUPT|NOTADB)/.test(codeOf(error) ?? "");
  } finally {
    database?.close();
  }
}

class SqliteStorage implements Storage {
  private readonly cache: InMemoryStorage;

  constructor(
    private readonly path: string,
    private readonly database: Database,
    private readonly unlock: () => void,
  ) {
    this.cache = new InMemoryStorage(readTrials(database));
  }

  trials(): readonly TrialRecord[] {
    return this.cache.trials();
  }

  note(key: string): unknown {
    return explainErrors(this.path, () => readNote(this.database, key));
  }

  blob(key: string): Uint8Array | undefined {
    return explainErrors(this.path, () => readBlob(this.database, key));
  }

  putTrial(trial: TrialRecord): void {
    const [params, values, details] = [trial.params, trial.values, trial.details].map((part) => JSON.stringify(part));
    this.run(
      `REPLACE INTO trials
       VALUES (@number, @stage, @state, @params, @values, @error, @attempts, @startedAt, @finishedAt, @details)`,
      { ...trial, params, values, details },
    );
    this.cache.putTrial(trial);
  }

  putNote(key: string, value: unknown): void {
    this.put("notes", key, JSON.stringify(value));
  }

  putBlob(key: string, bytes: Uint8Array | undefined): void {
    this.put("blobs", key, bytes);
  }

  atomically(writes: () => void): void {
    this.cache.atomically(() => explainErrors(this.path, this.database.transaction(writes)));
  }

  close(): void {
    if (!this.database.open) return;
    this.database.close();
    this.unlock();
  }

  private put(table: "notes" | "blobs", key: string, value: string | Uint8Array | undefined): void {
    if (value === undefined) this.run(`DELETE FROM ${table} WHERE key = @key`, { key });
    else this.run(`REPLACE INTO ${table} VALUES (@key, @value)`, { key, value });
  }

  private run(sql: string, bindings: object): void {
    explainErrors(this.path, () => this.database.prepare(sql).run(bindings));
  }
}

function connectForReading(path: string): Database {
  if (!existsSync(path)) throw new InputError(`There is no study at ${path}. Check the path, or run a search first.`);
  const database = connect(resolve(path), { readonly: true });
  try {
    database.pragma("schema_version");
    return database;
  } catch (error) {
    database.close();
    if (!/^SQLITE_(CANTOPEN|READONLY)/.test(codeOf(error) ?? "") || existsSync(`${path}-wal`)) throw error;
  }
  // WAL mode needs side files, which can't be made in a read-only folder. Without a log the file is complete, so read a
  // copy in memory whose header (bytes 18 and 19) is changed to say that it doesn't use WAL.
  return connect(readFileSync(path).fill(1, 18, 20), { readonly: true });
}

function readTrials(database: Database): TrialRecord[] {
  const select = database.prepare<[], TrialRow>(
    `SELECT number, stage, state, params, objective_values AS "values", error, attempts,
       started_at AS startedAt, finished_at AS finishedAt, details
     FROM trials ORDER BY number`,
  );
  return select.all().map((row) => ({
    ...row,
    params: JSON.parse(row.params),
    values: JSON.parse(row.values),
    details: JSON.parse(row.details),
  }));
}

function readNote(database: Database, key: string): unknown {
  const text = database.prepare<[string], string>("SELECT value FROM notes WHERE key = ?").pluck().get(key);
  return text === undefined ? undefined : JSON.parse(text);
}

function readBlob(database: Database, key: string): Uint8Array | undefined {
  const bytes = database.prepare<[string], Buffer>("SELECT value FROM blobs WHERE key = ?").pluck().get(key);
  return bytes && new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
}
