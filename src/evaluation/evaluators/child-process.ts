import { type ChildProcess, spawn } from "node:child_process";
import { Cancelled, codeOf } from "../../util/errors.js";

export interface ProcessOptions {
  command: string[];
  folder?: string;
  /** A message to send to the process over Node's IPC channel. */
  message?: object;
  signal?: AbortSignal;
}

export interface ProcessResult {
  /** How the process failed, such as "exited with code 1". Absent if it succeeded. */
  failure?: string;
  /** Only the end of each output stream is kept. */
  stdout: string;
  stderr: string;
  reply?: unknown;
}

const KEPT_CHARACTERS = 1 << 16;
const LAST_OUTPUT_MS = 500;
const WINDOWS = process.platform === "win32";
/** This script kills a process group when its stdin closes, which happens even if this process gets SIGKILL. */
const WATCHDOG = 'read -r _; kill -s KILL -- "-$0"';

function startWatchdog({ pid }: ChildProcess): ChildProcess | undefined {
  if (pid === undefined || WINDOWS) return undefined;
  const args = ["-c", WATCHDOG, String(pid)];
  return spawn("/bin/sh", args, { detached: true, stdio: ["pipe", "ignore", "ignore"] }).on("error", () => {});
}

function killTree(child: ChildProcess): void {
  if (child.pid === undefined) return;
  if (WINDOWS) return void spawn("taskkill", ["/pid", String(child.pid), "/t", "/f"]).on("error", () => child.kill());
  try {
    process.kill(-child.pid, "SIGKILL");
  } catch {
    // The group is already gone.
  }
}

/** Runs a program without a shell, in its own process group, so that its children can be killed with it. */
export function runProcess({
  command: [program, ...words],
  folder,
  message,
  signal,
}: ProcessOptions): Promise<ProcessResult> {
  return new Promise((resolve, reject) => {
    if (signal?.aborted) return reject(new Cancelled("the evaluator was stopped"));
    const child = spawn(program, words, {
      cwd: folder,
      detached: !WINDOWS,
      stdio: ["ignore", "pipe", "pipe", ...(message ? (["ipc"] as const) : [])],
    });
    const watchdog = startWatchdog(child);
    const result: ProcessResult = { stdout: "", stderr: "" };
    const stop = (): void => killTree(child);
    signal?.addEventListener("abort", stop);
    for (const name of ["stdout", "stderr"] as const) {
      child[name]?.setEncoding("utf8").on("data", (text: string) => {
        result[name] = (result[name] + text).slice(-KEPT_CHARACTERS);
      });
    }
    child.on("message", (reply) => (result.reply = reply));
    child.on("error", (error) => {
      result.failure ??=
        codeOf(error) === "ENOENT" ? `could not start: there is no program "${program}"` : error.message;
    });
    // Kill leftover children, which would keep the output open. A daemon, such as adb's, has left the group and stays.
    child.on("exit", () => {
      stop();
      const closeOutput = (): void => {
        for (const stream of [child.stdout, child.stderr]) stream?.destroy();
      };
      setTimeout(() => setImmediate(closeOutput), LAST_OUTPUT_MS).unref();
    });
    child.on("close", (code, exitSignal) => {
      watchdog?.kill("SIGKILL");
      signal?.removeEventListener("abort", stop);
      if (signal?.aborted) return reject(new Cancelled("the evaluator was stopped"));
      if (code !== 0) result.failure ??= exitSignal ? `was killed by ${exitSignal}` : `exited with code ${code}`;
      resolve(result);
    });
    if (message && child.pid !== undefined) child.send(message, () => {});
  });
}
