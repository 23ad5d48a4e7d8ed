import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, posix, sep } from "node:path";
import { expect, test } from "vitest";
import { packagePath } from "../src/common/files.js";

const OPTIMIZER = ["space", "samplers", "study", "store"];
const GRAPHS = ["onnx", "runtime", "data"];
const QUANTIZER = [...GRAPHS, "quantize", "evaluate"];
const BOTH = [...OPTIMIZER, ...QUANTIZER];

/** What each folder of src/ may import, besides itself and common/. */
const ALLOWED: Record<string, string[]> = {
  common: [],
  space: [],
  samplers: ["space", "store"],
  store: [],
  study: ["space", "samplers", "store"],
  onnx: [],
  runtime: ["onnx"],
  data: ["onnx", "runtime"],
  quantize: GRAPHS,
  evaluate: GRAPHS,
  search: BOTH,
  report: [...BOTH, "search"],
  api: [...BOTH, "search", "report"],
  cli: [...BOTH, "search", "report", "api"],
  "index.ts": [...BOTH, "search", "api"],
};

const root = packagePath("src");
const files = readdirSync(root, { recursive: true, encoding: "utf8" })
  .filter((file) => file.endsWith(".ts"))
  .map((file) => file.replaceAll(sep, "/"));

function importsOf(file: string) {
  const found = readFileSync(join(root, file), "utf8").matchAll(/(?:from |import\(|^import )"(\.[^"]+)\.js"/gm);
  return [...found].map(([, path]) => `${posix.join(dirname(file), path)}.ts`);
}

const folderOf = (file: string) => file.split("/")[0];

test("every folder of src/ has its place in the order", () => {
  expect([...new Set(files.map(folderOf))].sort()).toEqual(Object.keys(ALLOWED).sort());
});

test("imports point one way", () => {
  const edges = files.flatMap((file) => importsOf(file).map((target) => [file, target]));
  expect(edges.length).toBeGreaterThan(files.length);
  const wrong = edges.filter(
    ([file, target]) => ![folderOf(file), "common", ...ALLOWED[folderOf(file)]].includes(folderOf(target)),
  );
  expect(wrong.map((edge) => edge.join(" imports "))).toEqual([]);
});
