import { createRequire } from "node:module";
import type Sqlite from "better-sqlite3";
import { codeOf, InputError, messageOf } from "../common/errors.js";

export type Database = Sqlite.Database;

/** The native module loads here, on first use, so that a study in memory works without it. */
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
export function explained<Result>(path: string, work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    const advice = ADVICE.find(([codes]) => codes.test(codeOf(error) ?? ""))?.[1];
    throw advice ? new InputError(`${path} ${advice} (${messageOf(error)}).`, { cause: error }) : error;
  }
}
