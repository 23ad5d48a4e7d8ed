import { spawn } from "node:child_process";
import { packagePath } from "../../src/util/files.js";

export const BIN = packagePath("dist/cli/main.js");

/** The bundled example's files. */

/** Starts the built command line. `ended` resolves however it ends. */
export function startCli(
  args: (string | number)[],
  options: { cwd?: string; env?: NodeJS.ProcessEnv; bin?: string } = {},
) {
  const child = spawn(process.execPath, [options.bin ?? BIN, ...args.map(String)], {
    cwd: options.cwd,
    env: { ...process.env, npm_command: undefined, ...options.env },
  });
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"] as const) {
    child[name].setEncoding("utf8").on("data", (text) => (output[name] += text));
  }
  const ended = new Promise<typeof output & { code: number | null; signal: string | null }>((resolve) =>
    child.on("close", (code, signal) => resolve({ ...output, code, signal })),
  );
  return { child, output, ended };
}

export function runCli(...launch: Parameters<typeof startCli>) {
  return startCli(...launch).ended;
}

/** Polls until `ready` holds. The test's own timeout bounds the wait. */
export async function until(ready: () => unknown) {
  while (!(await ready())) await new Promise((resolve) => setTimeout(resolve, 20));
}
