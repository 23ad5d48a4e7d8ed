// The SQLite file under a study: connecting, explaining its errors, the writer's lock and schema migrations.

import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { hostname } from "node:os";
import type Sqlite from "better-sqlite3";
import { codeOf, InputError, messageOf } from "../../util/errors.js";

export type Database = Sqlite.Database;

/** Loads the native module on first use, so that a study in memory works without it. */
export function connect(source: string | Buffer, options: Sqlite.Options = {}): Database {
  const Driver: typeof Sqlite = createRequire(import.meta.url)("better-sqlite3");
  return new Driver(source, options);
}

const ADVICE: [codes: RegExp, advice: string][] = [
  [/^SQLITE_NOTADB/, "is not a study database. Move it away, or choose another path"],
  [/^SQLITE_CORRUPT/, "is damaged. Restore it from a copy, or move it away to start again"],
  [
    /^(SQLITE_FULL|ENOSPC|EDQUOT)/,
    "can't be written: the disk is full. Finished trials are kept; free space and resume",
  ],
  [
    /^SQLITE_IOERR/,
    "can't be read or written: the disk is full or failing. Finished trials are kept; fix it and resume",
  ],
  [
    /^(SQLITE_READONLY|EROFS|EACCES|EPERM)/,
    "is in a read-only or protected place. Fix the permissions, or choose another",
  ],
  [
    /^(SQLITE_CANTOPEN|EEXIST|ENOTDIR|EISDIR)/,
    "can't be opened. Check that it is a file in a folder that you may write to",
  ],
  [/^SQLITE_BUSY/, "is locked by another program. Close that program and try again"],
];

/** Runs `work`, and turns a fault of the file or the disk into a message that says what to do. */
export function explainErrors<Result>(path: string, work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    const advice = ADVICE.find(([codes]) => codes.test(codeOf(error) ?? ""))?.[1];
    throw advice ? new InputError(`${path} ${advice} (${messageOf(error)}).`, { cause: error }) : error;
  }
}

/** The lock's timeout is long enough for one of two runs that start together to win it. */
const WAIT_MS = 200;

/**
 * Locks `path` for writing, and returns the function that unlocks it. The lock is an open transaction on an empty side
 * file, so the system releases it however the process dies. The `.owner` file only serves the error message.
 */
export function lockForWriting(path: string): () => void {
  const ownerPath = `${path}.owner`;
  const lock = connect(`${path}.lock`, { timeout: WAIT_MS });
  try {
    lock.pragma("journal_mode = MEMORY");
    lock.exec("BEGIN IMMEDIATE");
    writeFileSync(ownerPath, `process ${process.pid} on ${hostname()} since ${new Date().toISOString()}\n`);
  } catch (error) {
    lock.close();
    if (!codeOf(error)?.startsWith("SQLITE_BUSY")) throw error;
    throw new InputError(`${path} is in use by ${ownerOf(ownerPath)}. Wait for it, stop it, or choose another path.`);
  }
  // The lock file stays: removing it would let two later runs lock two different files of that name.
  return () => {
    try {
      rmSync(ownerPath, { force: true });
    } finally {
      lock.close();
    }
  };
}

function ownerOf(ownerPath: string): string {
  try {
    return readFileSync(ownerPath, "utf8").trim() || "another run";
  } catch {
    return "another run";
  }
}

/** The ASCII letters "QSCH", which mark a SQLite file as a study. */
const APPLICATION_ID = 0x51534348;

/** Entry n takes a database from format version n to n + 1. Add to the end; never edit one that has shipped. */
const MIGRATIONS = [
  `CREATE TABLE trials (
     number INTEGER PRIMARY KEY,
     stage TEXT NOT NULL,
     state TEXT NOT NULL CHECK (state IN ('running', 'complete', 'pruned', 'failed')),
     params TEXT NOT NULL,
     objective_values TEXT NOT NULL,
     error TEXT,
     attempts INTEGER NOT NULL,
     started_at INTEGER NOT NULL,
     finished_at INTEGER,
     details TEXT NOT NULL
   );
   CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT NOT NULL);
   CREATE TABLE blobs (key TEXT PRIMARY KEY, value BLOB NOT NULL);`,
];

/** The format version, or 0 for an empty database. Throws for another program's file or a later release's. */
export function formatVersion(database: Database, path: string): number {
  const { id, version, tables } = database
    .prepare(
      `SELECT application_id AS id, user_version AS version, (SELECT count(*) FROM sqlite_master) AS tables
       FROM pragma_application_id, pragma_user_version`,
    )
    .get() as { id: number; version: number; tables: number };
  if (id === 0 && version === 0 && tables === 0) return 0;
  if (id !== APPLICATION_ID) {
    throw new InputError(`${path} is another program's SQLite database. Move it away, or choose another path.`);
  }
  if (version > MIGRATIONS.length) {
    throw new InputError(
      `${path} has format version ${version}, newer than this release reads (${MIGRATIONS.length}). Upgrade quantsearch.`,
    );
  }
  return version;
}

export function migrate(database: Database, from: number): void {
  if (from === MIGRATIONS.length) return;
  database.transaction(() => {
    for (const migration of MIGRATIONS.slice(from)) database.exec(migration);
    database.pragma(`application_id = ${APPLICATION_ID}`);
    database.pragma(`user_version = ${MIGRATIONS.length}`);
  })();
}
