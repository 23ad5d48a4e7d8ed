// Compiles assembly/<name>.ts to dist/<name>.wasm. The bundler runs this, and so does Vitest before it tests src/.
import { createHash } from "node:crypto";
import { copyFileSync, existsSync, mkdirSync, readdirSync, readFileSync, renameSync } from "node:fs";

const FLAGS = ["-O3", "--runtime", "stub", "--enable", "simd", "--noAssert"];

async function compile(name) {
  const source = `assembly/${name}.ts`;
  // The compiler takes seconds to start, so its result is kept for as long as the source is the same.
  const hash = createHash("sha256").update(readFileSync(source)).update(FLAGS.join()).digest("hex");
  const compiled = `node_modules/.cache/quantsearch/${hash}.wasm`;
  if (!existsSync(compiled)) {
    const { main } = await import("assemblyscript/asc");
    const partial = `${compiled}.${process.pid}`;
    const { error, stderr } = await main([source, "--outFile", partial, ...FLAGS]);
    if (error) throw new Error(`${source}: ${error.message}\n${stderr}`);
    renameSync(partial, compiled);
  }
  mkdirSync("dist", { recursive: true });
  copyFileSync(compiled, `dist/${name}.wasm`);
}

export default async function compileWasm() {
  for (const file of readdirSync("assembly")) if (file.endsWith(".ts")) await compile(file.slice(0, -3));
}
