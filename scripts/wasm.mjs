// Compiles assembly/sweep.ts to dist/sweep.wasm. The bundler runs this, and so does Vitest before it tests src/.
import { createHash } from "node:crypto";
import { copyFileSync, existsSync, mkdirSync, readFileSync, renameSync } from "node:fs";

const SOURCE = "assembly/sweep.ts";
const FLAGS = ["-O3", "--runtime", "stub", "--enable", "simd", "--noAssert"];

export default async function compileWasm() {
  // The compiler takes seconds to start, so its result is kept for as long as the source is the same.
  const hash = createHash("sha256").update(readFileSync(SOURCE)).update(FLAGS.join()).digest("hex");
  const compiled = `node_modules/.cache/quantsearch/${hash}.wasm`;
  if (!existsSync(compiled)) {
    const { main } = await import("assemblyscript/asc");
    const partial = `${compiled}.${process.pid}`;
    const { error, stderr } = await main([SOURCE, "--outFile", partial, ...FLAGS]);
    if (error) throw new Error(`${SOURCE}: ${error.message}\n${stderr}`);
    renameSync(partial, compiled);
  }
  mkdirSync("dist", { recursive: true });
  copyFileSync(compiled, "dist/sweep.wasm");
}
