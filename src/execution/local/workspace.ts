import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { availableParallelism, hostname, tmpdir } from "node:os";
import { join } from "node:path";
import { codeOf } from "../../util/errors.js";
import { makeFolder } from "../../util/files.js";
import { hashBytes } from "../../util/hash.js";
import { Pool } from "./pool.js";

interface WorkspaceOptions {
  /** The folder for the cache and scratch files. By default it is a temporary one, which `close` removes. */
  folder?: string;
  jobs: number;
  /** The number of threads that each job evaluates with. The default is cores ÷ jobs. */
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
function removeStaleScratch(folder: string): void {
  for (const name of readdirSync(folder).filter((each) => each.startsWith(OWN_PREFIX))) {
    const pid = Number.parseInt(name.slice(OWN_PREFIX.length), 10);
    if (!isAlive(pid)) rmSync(join(folder, name), { recursive: true, force: true });
  }
}

/** A pool of threads, with the folders that they work in. */
export class Workspace {
  readonly pool: Pool;
  /** A scratch folder that only this process uses. */
  readonly scratch: string;
  private readonly disposable: string;

  constructor({ folder, jobs, threads }: WorkspaceOptions) {
    const root = folder ?? mkdtempSync(join(tmpdir(), "quantsearch-"));
    const results = join(root, "cache");
    makeFolder(results);
    removeStaleScratch(root);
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
