import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { hostname } from "node:os";
import { codeOf, InputError } from "../common/errors.js";
import { connect } from "./driver.js";

/** Long enough for two runs that start together to settle which one wins. */
const WAIT_MS = 200;

/**
 * Takes the right to write `path`, and returns how to give it back. The lock is an open SQLite transaction on an empty
 * side file, so the system drops it when the process dies, however it dies. The `.owner` file only words the refusal.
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
