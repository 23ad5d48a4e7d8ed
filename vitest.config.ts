import { defineConfig } from "vitest/config";

export default defineConfig({
  // Forks, not threads: ending a thread while ONNX Runtime runs in it aborts the process.
  test: {
    include: ["test/**/*.test.ts"],
    globalSetup: "scripts/wasm.mjs",
    pool: "forks",
    maxWorkers: 2,
    testTimeout: 120_000,
    hookTimeout: 120_000,
  },
});
