import { mkdirSync, mkdtempSync, readdirSync, rmdirSync, rmSync } from "node:fs";
import { availableParallelism, hostname, tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { codeOf, InputError } from "../../common/errors.js";
import { hashBytes } from "../../common/hash.js";
import { Pool } from "../trial/pool.js";

export interface WorkspaceOptions {
  /** Default: a new folder among the system's temporary files, which `close` removes. */
  folder?: string;
  jobs: number;
  /** Default: cores ÷ jobs. */
  threads?: number;
}

const OWN_PREFIX = `run-${hashBytes(hostname()).slice(0, 8)}-`;

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === "EPERM";
  }
}

/** Removes the scratch folders that killed processes of this machine left behind. */
function sweep(folder: string): void {
  for (const name of readdirSync(folder).filter((each) => each.startsWith(OWN_PREFIX))) {
    const pid = Number.parseInt(name.slice(OWN_PREFIX.length), 10);
    if (!isAlive(pid)) rmSync(join(folder, name), { recursive: true, force: true });
  }
}

/** Makes a folder, and returns the outermost one that did not exist yet. */
export function makeFolder(folder: string): string | undefined {
  try {
    return mkdirSync(folder, { recursive: true });
  } catch (error) {
    if (codeOf(error) !== "EEXIST" && codeOf(error) !== "ENOENT") throw error;
    throw new InputError(`${folder} can't be made a folder: a file is in the way. Choose another path.`);
  }
}

/** Undoes `makeFolder`, but leaves whatever another run has put in those folders since. */
export function unmakeFolder(folder: string, outermost: string): void {
  try {
    for (let path = folder; path.length >= outermost.length; path = dirname(path)) rmdirSync(path);
  } catch {
    // It is not empty.
  }
}

/** A pool of threads, with the folders that they work in. */
export class Workspace {
  readonly pool: Pool;
  /** For this process alone. */
  readonly scratch: string;
  private readonly disposable: string;

  constructor({ folder, jobs, threads }: WorkspaceOptions) {
    const root = folder ?? mkdtempSync(join(tmpdir(), "quantsearch-"));
    const results = join(root, "cache");
    makeFolder(results);
    sweep(root);
    this.scratch = mkdtempSync(join(root, `${OWN_PREFIX}${process.pid}-`));
    this.disposable = folder ? this.scratch : root;
    this.pool = new Pool(jobs, {
      cache: { results, claims: join(this.scratch, "claims") },
      scratch: this.scratch,
      threads: threads ?? Math.max(1, Math.floor(availableParallelism() / jobs)),
    });
  }

  async close(): Promise<void> {
    await this.pool.close();
    rmSync(this.disposable, { recursive: true, force: true });
  }
}
