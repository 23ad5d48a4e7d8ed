// Writes the JavaScript of dist/; tsc writes its types. Node loads a few large files several times faster than a
// thousand small ones, and every worker thread pays that price again.
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import compileWasm from "./wasm.mjs";

/** Pure JavaScript that every run loads. Other dependencies are loaded from node_modules, when they are needed. */
const INLINED = ["@bufbuild/protobuf", "fastest-levenshtein", "fflate", "onnx-buf", "seedrandom", "yargs", "zod"];

const manifest = JSON.parse(readFileSync("package.json", "utf8"));
const dependencies = Object.keys({ ...manifest.dependencies, ...manifest.optionalDependencies });

/** yargs measures its help with this on every run, and the real one segments graphemes for a tenth of a second. */
const plainWidths = {
  name: "plain-widths",
  setup(bundler) {
    bundler.onResolve({ filter: /^string-width$/ }, ({ path }) => ({ path, namespace: "plain" }));
    bundler.onLoad({ filter: /./, namespace: "plain" }, () => ({ contents: "export default (text) => text.length;" }));
  },
};

const shared = { outdir: "dist", outbase: "src", format: "esm", target: "es2023", logLevel: "warning" };
const forNode = {
  ...shared,
  bundle: true,
  platform: "node",
  metafile: true,
  external: dependencies.filter((name) => !INLINED.includes(name)),
  plugins: [plainWidths],
};

rmSync("dist", { recursive: true, force: true });
await compileWasm();
const results = await Promise.all([
  build({ ...forNode, entryPoints: ["src/index.ts", "src/cli/main.ts"], splitting: true, chunkNames: "chunks/[hash]" }),
  build({ ...forNode, entryPoints: ["src/execution/local/thread.ts", "src/evaluation/evaluators/module-process.ts"] }),
  build({ ...shared, entryPoints: ["src/report/browser/*.ts"] }),
]);

function noticeOf(folder) {
  const { name, version, license } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
  const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
  return `${name} ${version} (${license})\n\n${file ? readFileSync(join(folder, file), "utf8") : ""}`.trim();
}

const inputs = results.flatMap(({ metafile }) => Object.keys(metafile?.inputs ?? {}));
const folders = new Set(inputs.flatMap((path) => path.match(/^.*node_modules\/(?:@[^/]+\/)?[^/]+/) ?? []));
writeFileSync("dist/THIRD-PARTY-NOTICES.txt", `${[...folders].sort().map(noticeOf).join("\n\n---\n\n")}\n`);
