import { mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { defineConfig } from "vitest/config";

export default defineConfig({
  // Forks, not threads: ending a thread while ONNX Runtime runs in it aborts the process.
  // Timings are kept in the user's cache folder, which tests must leave alone.
  test: {
    env: { XDG_CACHE_HOME: mkdtempSync(join(tmpdir(), "quantsearch-cache-")) },
    include: ["test/**/*.test.ts"],
    globalSetup: "scripts/wasm.mjs",
    pool: "forks",
    maxWorkers: 2,
    testTimeout: 120_000,
    hookTimeout: 120_000,
  },
});
