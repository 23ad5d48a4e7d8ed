import { InputError } from "../common/errors.js";
import type { Database } from "./driver.js";

/** "QSCH" */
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

/** 0 for a database with nothing in it yet. Refuses another program's, and one from a later release. */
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
