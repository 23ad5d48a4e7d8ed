// A read-only HTTP server on the loopback address that shows a study's report while the search runs.

import { createHash } from "node:crypto";
import { once } from "node:events";
import { statSync } from "node:fs";
import { createServer, type IncomingMessage } from "node:http";
import type { AddressInfo } from "node:net";
import { basename, resolve } from "node:path";
import { locateStudy } from "../config/output-files.js";
import { openStorageReadOnly } from "../optimizer/storage/sqlite.js";
import { readNote } from "../search/results/notes.js";
import { codeOf, InputError, messageOf } from "../util/errors.js";
import type { Page } from "./page/blocks.js";
import { type Part, partsOf, renderPage } from "./page/markup.js";
import { reportPage } from "./report.js";

const LOOPBACK = "127.0.0.1";
/** The Host headers to accept, against DNS rebinding. Any port is allowed, because a tunnel changes it. */
const OWN_HOST = /^(127\.0\.0\.1|localhost|\[::1\])(:\d+)?$/i;
/** After building a page, wait this many times the CPU time that it took, to leave the cores to the search. */
const IDLE_FACTOR = 10;

export interface Dashboard {
  url: string;
  close(): Promise<void>;
}

interface Snapshot {
  page: Page;
  parts: Part[];
  version: string;
}

function waitingPage(path: string, text: string): Page {
  return { title: basename(resolve(path)), sections: [{ blocks: [{ kind: "text", tone: "muted", text }] }] };
}

/** Builds the report, or a waiting page while the study's files are still being created or moved by `--fresh`. */
function currentPage(path: string): Page {
  try {
    const location = locateStudy(path);
    const store = openStorageReadOnly(location.database);
    if (readNote(store, "float")) return reportPage(store, location);
    return waitingPage(path, "The search is starting. This page updates by itself.");
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return waitingPage(path, `${error.message} This page updates by itself once a search starts there.`);
  }
}

/** Returns a stamp that changes with every write to the study, or undefined while there is no study. */
function stampOf(path: string): string | undefined {
  try {
    const { database } = locateStudy(path);
    const files = [database, `${database}-wal`].map((file) => statSync(file, { throwIfNoEntry: false }));
    return files.map((stats) => (stats?.size ? `${stats.ino} ${stats.size} ${stats.mtimeMs}` : "")).join();
  } catch {
    return undefined;
  }
}

/**
 * Returns a function that gives the current page, and rebuilds it only when the study has changed. It rebuilds once
 * more after each change, because a file's mtime is coarse and changes before the write is committed.
 */
function watchStudy(path: string): () => Snapshot {
  let last: { snapshot: Snapshot; stamp?: string; settled: boolean; idleUntil: number } | undefined;
  return () => {
    const [started, stamp] = [performance.now(), stampOf(path)];
    const settled = stamp !== undefined && stamp === last?.stamp;
    if (last && (started < last.idleUntil || (settled && last.settled))) return last.snapshot;
    const before = process.cpuUsage();
    const page = currentPage(path);
    const parts = partsOf(page);
    const version = createHash("sha256").update(JSON.stringify(parts)).digest("hex");
    const idleUntil = performance.now() + (IDLE_FACTOR * process.cpuUsage(before).user) / 1000;
    last = { snapshot: { page, parts, version }, stamp, settled, idleUntil };
    return last.snapshot;
  };
}

function respond({ method, url = "", headers }: IncomingMessage, latest: () => Snapshot): [number, string, string] {
  if (!OWN_HOST.test(headers.host ?? "")) return [403, "text/plain", `Open this page as ${LOOPBACK} or localhost.`];
  if (method !== "GET" && method !== "HEAD") return [405, "text/plain", "The dashboard is read-only."];
  const [route, query] = url.split("?");
  try {
    if (route === "/") return [200, "text/html", renderPage(latest().page, { live: true })];
    if (route !== "/parts") return [404, "text/plain", "There is no such page."];
    const { page, parts, version } = latest();
    const changed = new URLSearchParams(query).get("since") !== version;
    return [200, "application/json", JSON.stringify({ version, title: page.title, ...(changed && { parts }) })];
  } catch (error) {
    return [500, "text/plain", messageOf(error)];
  }
}

/** Serves the study at `path` on the first of `ports` that is free. Port 0 is any free one. */
export async function serveDashboard(path: string, ports: readonly number[]): Promise<Dashboard> {
  const latest = watchStudy(path);
  const server = createServer((request, response) => {
    const [status, type, body] = respond(request, latest);
    response.writeHead(status, {
      "Content-Type": `${type}; charset=utf-8`,
      "Cache-Control": "no-store",
      "X-Content-Type-Options": "nosniff",
      Allow: "GET, HEAD",
    });
    response.end(body);
  });
  for (const port of ports) {
    try {
      await once(server.listen(port, LOOPBACK), "listening");
      break;
    } catch (error) {
      const problem = { EADDRINUSE: "is in use", EACCES: "is not open to this user" }[codeOf(error) ?? ""];
      if (!problem) throw error;
      if (port === ports.at(-1))
        throw new InputError(`--port: ${port} ${problem}. Choose another, or 0 for any free one.`);
    }
  }
  return {
    url: `http://${LOOPBACK}:${(server.address() as AddressInfo).port}/`,
    async close() {
      server.close().closeAllConnections();
      await once(server, "close");
    },
  };
}
